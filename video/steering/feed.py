"""nginx's access log, as syslog datagrams."""

import asyncio
import re
import socket
import sys
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import inf

import anyio

from ...stream.address import Address
from ...stream.model import UsageError
from .keys import Key, without_cmcd

OWN_HEADER = "Duecache-Load"  # marks our own requests, so that their lines are not taken for viewers'
# The first word is the format's version. nginx escapes any tab within a value.
FIELDS = (
    *("duecache1", "$upstream_cache_status", "$duecache_key", "$upstream_http_content_range"),
    *("$status", "$upstream_response_length", "$msec", "$request_time", "$request_uri", "$http_host"),
    *("$http_origin", "$http_accept_encoding", "$http_cmcd_request", "$http_duecache_load"),
)

_VERSION = FIELDS[0].encode()
_ESCAPE = re.compile(r"\\x([0-9A-F]{2})")
_SLICE = re.compile(r"bytes ([0-9]{1,18})-")
_NUMBER = re.compile(r"[0-9]{1,18}")
_BUFFER = 32 << 20
_SO_RCVBUFFORCE = 33  # Linux lets root exceed net.core.rmem_max.
_BATCH = 64  # lines between turns of the event loop
_BYTES_A_SECOND = 50e6  # of buffer, that a busy nginx may fill: 50,000 lines
_MANY_HITS = 600  # in a second
_SPAN = 10.0


@dataclass(slots=True)
class Line:
    """One request, or one slice of it. What nginx did not know is empty."""

    result: str
    """HIT, MISS, EXPIRED and so on."""
    key: Key
    first: Key
    """That of the response's first slice, whose line comes after those of the others."""
    succeeded: bool
    fetched: int
    began: float
    ended: float
    uri: str
    """Less CMCD, which `query` still has."""
    query: str
    host: str
    origin: str
    encodings: str
    cmcd: str
    own: bool

    @classmethod
    def parse(cls, datagram: bytes) -> "Line":
        """Raises ValueError."""
        head, *values = datagram.decode("latin-1").rstrip("\n").split("\t")
        if not head.endswith(FIELDS[0]):
            raise ValueError("another format")
        values = ["" if v == "-" else _ESCAPE.sub(_letter, v) if "\\" in v else v for v in values]
        result, text, part, status, fetched, ended, took, uri, host, origin, encodings, cmcd, own = values
        key = first = Key.parse(text)
        # `set` runs once for a response, so each of its slices is logged with the key of the first.
        if key.length and (match := _SLICE.match(part)) and int(match[1]) != key.start:
            key = key.at(int(match[1]))
        if not 0 <= float(took) <= float(ended) < 1e12:
            raise ValueError("no time")
        return cls(
            result,
            key,
            first,
            status in ("200", "206", "304"),
            sum(map(int, _NUMBER.findall(fetched))),  # There is one for each server that was tried.
            float(ended) - float(took),
            float(ended),
            without_cmcd(uri),
            uri.partition("?")[2],
            host,
            origin,
            encodings,
            cmcd,
            bool(own),
        )


def _letter(match: re.Match[str]) -> str:
    return chr(int(match[1], 16))


class Repeats:
    """Leaves out hits that would tell the policy little, so that a crowd costs little more than its reading.

    While hits are many, those on one key within a few seconds count as one.
    """

    def __init__(self) -> None:
        self._told: OrderedDict[tuple[bytes, bytes], float] = OrderedDict()  # when, the oldest first
        self._hits = 0
        self._second_ends = self._busy_until = -inf

    def sift(self, datagrams: list[bytes]) -> list[bytes]:
        now, told, kept = time.monotonic(), self._told, []
        if now > self._second_ends:
            self._hits, self._second_ends = 0, now + 1
        while told and next(iter(told.values())) < now - _SPAN:
            told.popitem(last=False)
        for datagram in datagrams:
            fields = datagram.split(b"\t", 4)
            if len(fields) == 5 and fields[1] == b"HIT" and fields[0].endswith(_VERSION):
                self._hits += 1
                if self._hits == _MANY_HITS:
                    self._busy_until = now + _SPAN
                if (which := (fields[2], fields[3])) not in told:
                    told[which] = now
                elif now < self._busy_until:
                    continue
            kept.append(datagram)
        return kept


class Feed:
    def __init__(self, receiver: socket.socket, pause: float) -> None:
        self.behind = False
        """Whether more lines are waiting than were last taken."""
        self._socket = receiver
        buffer = receiver.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._pause = min(buffer / _BYTES_A_SECOND, pause)

    async def receive(self) -> list[bytes]:
        """Lines are left to gather, since waking a reader for each would cost nginx more than sending it."""
        if self.behind:
            await asyncio.sleep(0)
        else:
            await anyio.wait_readable(self._socket)
            await asyncio.sleep(self._pause)
        datagrams, receive = [], self._socket.recv
        with suppress(BlockingIOError):
            for _ in range(_BATCH):
                datagrams.append(receive(65536))
        self.behind = len(datagrams) == _BATCH
        return datagrams


@contextmanager
def open_feed(address: Address, pause: float) -> Iterator[Feed]:
    """Lines wait for up to `pause` seconds to be read."""
    try:
        family, kind, _, _, where = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)[0]
        receiver = socket.socket(family, kind)
        try:
            receiver.bind(where)
        except OSError:
            receiver.close()
            raise
    except OSError as error:
        raise UsageError(f"cannot take the feed at udp://{address.host_port}: {error.strerror}") from None
    with receiver:
        receiver.setblocking(False)
        for option in (socket.SO_RCVBUF, *[_SO_RCVBUFFORCE] * (sys.platform == "linux")):
            with suppress(OSError):
                receiver.setsockopt(socket.SOL_SOCKET, option, _BUFFER)
        yield Feed(receiver, pause)
