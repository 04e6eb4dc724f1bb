"""Cache back ends, and the origins that they load from."""

from .memory import MemoryAdapter
from .origins.protocol import Body, Origin
from .origins.registry import open_origin
from .registry import open_adapter

__all__ = ["Body", "MemoryAdapter", "Origin", "open_adapter", "open_origin"]
