"""A cache for requests that can wait."""
