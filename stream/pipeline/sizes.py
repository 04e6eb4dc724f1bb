"""What is known about the true size of keys."""

from collections import OrderedDict

_REMEMBERED = 65_536


class Sizes:
    """The latest measured sizes, and their running mean as a guess for keys that declare none."""

    def __init__(self, largest: float) -> None:
        """A key of more than `largest` bytes is not remembered, so that it is looked at again."""
        self.known: OrderedDict[str, int] = OrderedDict()
        self.mean = 1.0
        self._largest = largest
        self._count = 0

    def measured(self, key: str, size: int) -> None:
        self.forget(key)
        if size > self._largest:
            return
        self.known[key] = size
        if len(self.known) > _REMEMBERED:
            self.known.popitem(last=False)
        self._count = min(self._count + 1, 256)
        self.mean += (size - self.mean) / self._count

    def expected(self, size: int) -> int:
        """A size of 1 is one that nobody has declared or measured."""
        return size if size > 1 else round(self.mean)

    def forget(self, key: str) -> None:
        self.known.pop(key, None)
