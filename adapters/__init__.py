"""Cache back ends."""
