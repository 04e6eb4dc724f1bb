"""Compressed input, inflated in pieces of bounded size whatever the ratio."""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import zstandard

from ..model import UsageError

CHUNK_BYTES = 1 << 16
MAX_WINDOW_BYTES = 128 << 20  # What a decompressor may allocate: enough for xz -9 and zstd --ultra -22.
_MAX_LAYERS = 2
_MAGIC_BYTES = 6
_ZSTD_STEP = 256  # zstandard cannot limit its output, but so few bytes hold at most 8 MiB.


class DamagedError(UsageError):
    """The compressed stream is cut off or corrupt. What came out before this is all there is."""


def _gzip(state: Any, data: bytes) -> Iterator[bytes]:
    while not state.eof and (piece := state.decompress(data, CHUNK_BYTES)):
        yield piece
        data = state.unconsumed_tail


def _buffering(state: Any, data: bytes) -> Iterator[bytes]:
    yield state.decompress(data, CHUNK_BYTES)
    while not state.eof and not state.needs_input:
        yield state.decompress(b"", CHUNK_BYTES)


def _zstd(state: Any, data: bytes) -> Iterator[bytes]:
    whole = state.decompress(data)
    for start in range(0, len(whole), CHUNK_BYTES):
        yield whole[start : start + CHUNK_BYTES]


_Codec = tuple[Callable[[], Any], Callable[[Any, bytes], Iterator[bytes]], int]
_CODECS: dict[str, _Codec] = {
    "gzip": (lambda: zlib.decompressobj(wbits=31), _gzip, CHUNK_BYTES),
    "xz": (lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, MAX_WINDOW_BYTES), _buffering, CHUNK_BYTES),
    "bzip2": (bz2.BZ2Decompressor, _buffering, CHUNK_BYTES),
    "zstd": (
        lambda: zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW_BYTES).decompressobj(),
        _zstd,
        _ZSTD_STEP,
    ),
}
_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b\x08)|(?P<xz>\xfd7zXZ\0)|(?P<bzip2>BZh[1-9](?:1A|\x17r))"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)"
)


def compression_of(head: bytes) -> str | None:
    match = _MAGIC.match(head)
    return match.lastgroup if match else None


def decompressed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """The same bytes if they are not compressed. Raises DamagedError."""
    for layer in range(_MAX_LAYERS + 1):
        head = b""
        try:
            while len(head) < _MAGIC_BYTES and (chunk := next(chunks, b"")):
                head += chunk
        except DamagedError:
            yield head
            raise
        chunks = chain([head] if head else [], chunks)
        name = compression_of(head)
        if name is None:
            break
        if layer == _MAX_LAYERS:
            raise DamagedError(f"it is compressed more than {_MAX_LAYERS} times over")
        chunks = _inflate(name, chunks)
    yield from chunks


def _inflate(name: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Streams may follow one another, with zeros between them, as in files that were joined."""
    start, run, step = _CODECS[name]
    state = None
    for chunk in chunks:
        for at in range(0, len(chunk), step):
            data = chunk[at : at + step]
            while data := data if state else data.lstrip(b"\0"):
                state = state or start()
                try:
                    yield from filter(None, run(state, data))
                except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
                    if "memory" in str(error).lower():
                        raise DamagedError(
                            f"the {name} data needs more than the limit of {MAX_WINDOW_BYTES >> 20} MiB to "
                            "decompress; pipe it in decompressed"
                        ) from None
                    raise DamagedError(f"the {name} data is damaged ({error})") from None
                data, state = (state.unused_data, None) if state.eof else (b"", state)
    if state is not None:
        raise DamagedError(f"the {name} data is cut off before its end")
