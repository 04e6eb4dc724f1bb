"""Text in any encoding, with any line ends, to UTF-8 with LF."""

import codecs
import re

from ...model import UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNMARKED = re.compile(rb"(?P<le>(?:[\t\n\r -~]\0){2,})|(?P<be>(?:\0[\t\n\r -~]){2,})")
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def byte_order_mark(head: bytes) -> tuple[bytes, str] | None:
    return next(((mark, name) for mark, name in _MARKS if head.startswith(mark)), None)


def unmarked_utf16(head: bytes) -> str | None:
    match = _UNMARKED.fullmatch(head[:24])
    return f"utf-16-{match.lastgroup}" if match else None


def guess_text(line: bytes) -> str:
    """Read as Windows-1252 the bytes that are not UTF-8. Keys in any code page stay distinct."""
    return line.decode(errors="surrogateescape").translate(_WINDOWS_1252)


def _spoil(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return "\udcff", error.end


class Transcoder:
    """Bytes that are wrong in the encoding come out as invalid UTF-8, and so spoil only their own line."""

    def __init__(self, encoding: str) -> None:
        self.encoding = encoding
        self._decoder = None
        if codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
            codecs.register_error("duecache-spoil", _spoil)
            self._decoder = codecs.getincrementaldecoder(encoding)("duecache-spoil")
        self._after_cr = False

    @property
    def holding(self) -> bool:
        return self._decoder is not None and bool(self._decoder.getstate()[0])

    def feed(self, data: bytes, final: bool = False) -> bytes:
        if self._decoder is not None:
            try:
                data = self._decoder.decode(data, final).encode(errors="surrogatepass")
            except UnicodeError as error:
                raise UsageError(f"it cannot be read as {self.encoding}: {error}") from None
        if not data:
            return data
        after_cr, self._after_cr = self._after_cr, data.endswith(b"\r")
        if after_cr:
            data = data.removeprefix(b"\n")
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
