"""libCacheSim's oracleGeneral traces: 24 bytes for each request, and no header."""

import struct

from ..wire.records import CUT_OFF, Row

# Seconds, object, bytes, and the position of the object's next request, which no policy may see.
_ENTRY = struct.Struct("<IQIq")


def looks_like_oracle(head: bytes) -> bool:
    entries = list(_ENTRY.iter_unpack(head[: len(head) - len(head) % _ENTRY.size]))
    return bool(entries) and all(0 < next_ < 2**40 or next_ in (-1, -2, 2**63 - 1) for *_, next_ in entries)


class OracleParser:
    unit = "record"

    def __init__(self) -> None:
        self._rest = b""
        self.line = 0  # records so far

    @property
    def holding(self) -> bool:
        return bool(self._rest)

    def feed(self, data: bytes) -> list[Row]:
        data = self._rest + data
        end = len(data) - len(data) % _ENTRY.size
        self._rest = data[end:]
        rows: list[Row] = [
            (place, {"key": str(key), "time": float(time), "size": size})
            for place, (time, key, size, _next) in enumerate(_ENTRY.iter_unpack(data[:end]), self.line + 1)
        ]
        self.line += len(rows)
        return rows

    def settle(self) -> list[Row]:
        return []

    def close(self) -> list[Row]:
        return [(self.line + 1, CUT_OFF)] if self._rest else []
