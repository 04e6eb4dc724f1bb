"""memory://: a cache of nothing but keys, for dry runs and for programs that carry out the commands."""

from ..stream.model import UsageError
from ..stream.pipeline.adapter import Adapter, Load
from .origins.protocol import Origin


class MemoryAdapter(Adapter):
    """Keeps the set of resident keys. Its calls never wait and never fail."""

    def __init__(self) -> None:
        self.keys: set[str] = set()

    @property
    def _bare_keys(self) -> set[str] | None:
        """Lets the pipeline change the set itself, which is much faster. A subclass gets its calls."""
        return self.keys if type(self) is MemoryAdapter else None

    async def load(self, load: Load) -> None:
        self.keys.add(load.key)

    async def evict(self, key: str) -> None:
        self.keys.discard(key)


def from_url(url: str, origin: str | Origin | None) -> Adapter:
    if url.partition("://")[2]:
        raise UsageError("memory:// takes no host, path or options")
    if origin is not None:
        raise UsageError("memory:// stores no bytes and takes no origin; add --adapter dir:///path")
    return MemoryAdapter()
