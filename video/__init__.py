"""Video on demand: series from URLs, players' hints, and the gateway."""
