"""What can be known with the whole trace in hand."""

from .approx import approximate_schedule
from .bound import lower_bound
from .exact import optimal_schedule
from .schedule import Schedule

__all__ = ["Schedule", "approximate_schedule", "lower_bound", "optimal_schedule"]
