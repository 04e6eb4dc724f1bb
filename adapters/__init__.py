"""Cache back ends, and the origins that they load from."""

from .memory import MemoryAdapter
from .origins.registry import open_origin
from .registry import open_adapter

__all__ = ["MemoryAdapter", "open_adapter", "open_origin"]
