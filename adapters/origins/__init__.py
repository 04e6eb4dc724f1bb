"""Where objects come from: an origin a file."""
