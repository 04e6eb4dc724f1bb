"""What is known about the true size of keys."""

from collections import OrderedDict

_REMEMBERED = 65_536


class Sizes:
    """The latest measured sizes, and their running mean as a guess for keys that declare none."""

    def __init__(self) -> None:
        self.known: OrderedDict[str, int] = OrderedDict()
        self.mean = 1.0
        self._count = 0

    def measured(self, key: str, size: int) -> None:
        self.remember(key, size)
        self._count = min(self._count + 1, 256)
        self.mean += (size - self.mean) / self._count

    def forget(self, key: str) -> None:
        self.known.pop(key, None)

    def remember(self, key: str, size: int) -> None:
        """Keep a size out of the mean, such as that of a key too large to cache."""
        self.known[key] = size
        self.known.move_to_end(key)
        if len(self.known) > _REMEMBERED:
            self.known.popitem(last=False)
