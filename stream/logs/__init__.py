"""Users' files to requests. `trace.py` reads a whole file, and `following/` one that grows."""
