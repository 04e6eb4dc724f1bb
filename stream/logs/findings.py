"""What reading a log has shown so far, beside its records."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum


class LeftOut(Enum):
    """Why a sound line is no request."""

    METHOD = "entries left out, as they are not a GET or HEAD"
    STATUS = "entries left out, as their status is not 2xx or 304"
    COMMAND = "operations left out, as they read no object"
    WHERE = "records left out by --where"
    MESSAGE = "start-up lines and other messages left out"


@dataclass
class Findings:
    """The files of one log share this, so that a 304 in one takes its size from a 200 in another."""

    kinds: dict[str, None] = field(default_factory=dict)
    """What the input was taken for, in words, in the order met."""
    wrappers: dict[str, None] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)
    """The column that each field was first taken from."""
    left_out: Counter[LeftOut] = field(default_factory=Counter)
    sizes: dict[int, int] = field(default_factory=dict)
    """Of whole objects, by the hash of their keys."""
    read_bytes: int = 0
    position: int = 0
    """The records so far, bad ones included."""
    taken: int = 0
    """Requests. The next four count some of them."""
    untimed: int = 0
    sizeless: int = 0
    expired: int = 0
    """Requests with a deadline before their arrival."""
    partial_sizes: int = 0
    """Requests whose response was not the whole object, and whose object's size was not known."""
    rejected: int = 0
    skipped_files: int = 0
    cut_off: bool = False
    """Whether a file ends too early."""

    @property
    def description(self) -> str:
        kinds = list(self.kinds)
        kind = " and ".join(kinds[:3]) + (" and others" if kinds[3:] else "")
        kind += "".join(f" inside {wrapper}" for wrapper in reversed(self.wrappers))
        used = (name if name == column else f"{name}={column}" for name, column in self.fields.items())
        text = f"read as {kind}, using {', '.join(used)}" if self.fields else f"read as {kind}"
        return text if text.isprintable() else repr(text)[1:-1]
