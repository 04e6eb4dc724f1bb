"""The text formats: their encodings, and how each is told apart and cut into records."""
