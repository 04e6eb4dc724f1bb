"""Cutting a stream of bytes into lines, in bounded memory."""

from ..model import MAX_RECORD_BYTES
from .records import Unreadable

TOO_LONG = Unreadable(f"the record is longer than the limit of {MAX_RECORD_BYTES} bytes")
# Where no line end marks the next record, a refused one is skipped only if it is at most this long. A
# greater length is more likely corrupt than true, and skipping it would swallow good records in silence.
MAX_SKIP_BYTES = 16 * MAX_RECORD_BYTES


class LineSplitter:
    """Lines come out without their LF. One over the limit comes out as None, as soon as that is known."""

    def __init__(self) -> None:
        self._partial = bytearray()
        self.unfinished = 0  # bytes since the last LF, whether kept or not

    def feed(self, data: bytes) -> list[bytes | None]:
        end = data.find(b"\n")
        if end < 0:
            return self._extend(data)
        lines = self._extend(data[:end])
        if not _too_long(self.unfinished, self._partial):
            lines.append(bytes(self._partial))
        self._partial.clear()
        self.unfinished = 0
        *whole, rest = data[end + 1 :].split(b"\n")
        if len(data) > MAX_RECORD_BYTES:
            lines += (None if _too_long(len(line), line) else line for line in whole)
        else:
            lines += whole
        return lines + self._extend(rest)

    def close(self) -> bytes:
        """The last line, if it has no LF and was not refused."""
        rest = bytes(self._partial)
        self._partial.clear()
        self.unfinished = 0
        return rest

    def _extend(self, data: bytes) -> list[bytes | None]:
        refused = _too_long(self.unfinished, self._partial)
        self.unfinished += len(data)
        if refused:
            return []
        self._partial += data[: MAX_RECORD_BYTES + 1]
        if not _too_long(self.unfinished, self._partial):
            return []
        self._partial.clear()
        return [None]


def _too_long(length: int, line: bytes | bytearray) -> bool:
    return length > MAX_RECORD_BYTES + line.endswith(b"\r")
