"""Fields, numbers and times as files spell them."""
