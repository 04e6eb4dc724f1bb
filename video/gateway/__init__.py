"""The HTTP front for video: players' GETs in, cached files out. docs/gateway.md is its manual."""
