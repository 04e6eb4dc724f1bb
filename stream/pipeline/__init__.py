"""Carries the controller's commands out in real time."""
