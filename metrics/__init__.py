"""The Prometheus collector and the status page."""
