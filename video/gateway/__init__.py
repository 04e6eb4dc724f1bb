"""The HTTP front for video: players' GETs in, cached files out. docs/video.md is its manual."""
