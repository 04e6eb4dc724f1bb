"""Steering the cache of an nginx that goes on fetching and serving by itself."""
