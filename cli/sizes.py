"""Flags that take a number of bytes."""

from ..stream.model import Capacity, UsageError, shown


def size_in_bytes(flag: str, text: str) -> int:
    try:
        return Capacity.parse(text).limit
    except UsageError:
        raise UsageError(f"{flag} takes a size such as 500MB or 2GiB, not {shown(text)}") from None
