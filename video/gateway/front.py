"""One viewer's request: from the cache if it may be shared, and otherwise from the origin.

Whatever goes wrong with the cache, the request is passed on, so a viewer fares no worse than without it.
"""

import asyncio
import os
import time
from dataclasses import dataclass
from functools import partial
from io import FileIO
from math import inf

import anyio
from aiohttp import web

from ...stream.model import Request, RequestError
from ...stream.pipeline.adapter import AdapterError, Stored, UncacheableError
from ...stream.pipeline.pipeline import Pipeline
from ...stream.pipeline.slots import Ticket
from ...stream.wire.cmcd import Cmcd, from_request
from ..hints import Hints
from ..names import Name, Names
from ..recent import Recent
from ..strikes import Strikes
from . import rules
from .cors import Cors, is_uniform
from .options import Options
from .patience import patience
from .relay import Relay
from .sending import ACCEL_HEADER, headers_of, plain, send_file

_RANGE_PATIENCE = 1.0  # How long past its deadline a viewer waits for a whole file of which it wants a part.
_HINTS_PER_REQUEST = 4
_USUAL_SEGMENT = 2.0
_REFUSALS_IN_A_ROW = 2
_SNIFFED_BYTES = 512
_ABOUT_A_FAILURE = ("access-control-", "cache-control", "expires", "retry-after", "vary")


@dataclass(slots=True)
class _Visit:
    request: web.BaseRequest
    headers: dict[str, str]
    name: Name
    cmcd: Cmcd
    arrived: float
    refused: bool = False
    """Whether the origin refused the shared fetch, which has none of the viewer's headers."""


class Front:
    def __init__(self, pipeline: Pipeline, relay: Relay, options: Options) -> None:
        self._pipeline = pipeline
        self._relay, self._options = relay, options
        self._counts = self._pipeline.counters.gateway_requests
        self._names = Names(options.ignore_args, options.series_pattern)
        self._cors = Cors(relay)
        self._largest = options.largest(pipeline.counters.capacity)
        self.hints = Hints(pipeline, pipeline.counters.gateway_hints, options.prefetch, self._largest)
        pipeline.spellings = self._names.spellings
        self._passing: Recent[bool] = Recent()  # keys that it is no use to load
        self._refusals = Strikes(_REFUSALS_IN_A_ROW)
        self._discarded: Recent[Stored] = Recent()

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method not in ("GET", "HEAD", "OPTIONS"):
            self._counts["error"] += 1
            return plain(405, "only GET, HEAD and OPTIONS are taken", {"allow": "GET, HEAD, OPTIONS"})
        path, _, query = request.raw_path.partition("?")
        if not path.startswith("/"):  # The absolute form. Its host counts no more than a Host header does.
            path = request.rel_url.raw_path
        headers = headers_of(request)
        cmcd, query = from_request(headers, query)
        try:
            name = self._names.name(path, query)
            if request.method == "OPTIONS":
                response = await self._cors.preflight(request, name)
            else:
                visit = _Visit(request, headers, name, cmcd, time.time())
                if (shared := await self._share(visit)) is not None:
                    return shared
                response = await self._relay.forward(request, name.target, heard=partial(self._heard, visit))
        except RequestError as error:
            self._counts["error"] += 1
            return plain(400, str(error))
        except AdapterError as error:
            self._counts["error"] += 1
            status = error.status or (502 if error.retry else 404)
            return plain(status, f"the origin cannot supply this ({status})")
        self._counts["pass"] += 1
        return response

    async def _share(self, visit: _Visit) -> web.StreamResponse | None:
        """The cache's answer, or None if the request is to be passed on."""
        name, headers = visit.name, visit.headers
        if "authorization" in headers or "cookie" in headers or visit.cmcd.object_type == "m":
            return None
        if not self._worth_loading(name):
            return None
        if not self._pipeline.holds(name.key):
            if visit.request.method == "HEAD":
                return None
            if self._pipeline.congested:
                await self._pipeline.keep_pace()
        slack = patience(visit.cmcd, self._options)
        announced = self.hints.announced(name.key, visit.cmcd.session)
        for again in (False, True):  # The second time is for a copy that has gone stale.
            ticket = await self._ask(visit, slack, announced or again)
            self.hints.came(name.key, visit.cmcd.session)
            if ticket is None or (stored := ticket.stored) is None:
                return None if ticket is None else self._failure(visit, ticket)
            loaded_at = stored.loaded_at or visit.arrived
            lifetime = rules.lifetime(stored.headers, loaded_at)
            fresh_for = lifetime - rules.age(stored.headers, loaded_at, loaded_at)
            if ticket.stale or max(0.0, visit.arrived - loaded_at) < fresh_for:
                return await self._send(visit, ticket, stored)
            self._pipeline.release_nowait(ticket)
            if fresh_for <= 0:  # It was stale when it came.
                self._give_up(stored)
                break
            self._pipeline.expire_nowait(stored, loaded_at + fresh_for)
        return None

    def _worth_loading(self, name: Name) -> bool:
        if not name.cacheable or self._passing.get(name.key):
            return False
        return not self._refusals.given_up(name.key, name.folder) or self._pipeline.holds(name.key)

    def _heard(self, visit: _Visit, status: int) -> None:
        """An origin that gives a viewer what it refused us wants a header of theirs, such as Referer."""
        if visit.refused and status < 400:
            self._refusals.failed(visit.name.key, visit.name.folder)

    async def _ask(self, visit: _Visit, slack: float, announced: bool) -> Ticket | None:
        """The answered request. None if it is refused, or if a part is wanted and the whole is slow."""
        name, answered = visit.name, anyio.Event()
        abandoned = False

        def reply(ticket: Ticket) -> None:
            answered.set()
            if abandoned:
                asyncio.get_running_loop().call_soon(self._pipeline.release_nowait, ticket)
                self._passing.forget(name.key)
            # A load that runs out of time is too slow to be worth another.
            too_slow = time.time() - visit.arrived >= self._pipeline.settings.timeout
            if isinstance(ticket.error, UncacheableError) or (ticket.error is not None and too_slow):
                self._passing.put(name.key, True)

        series, index = self._names.place(name)
        request = Request(name.key, series=series, index=index)
        try:
            ticket = self._pipeline.request_nowait(
                request, slack, reply, target=name.target, largest=self._largest, announced=announced
            )
        except RequestError:  # It is known to be too large, or we are stopping.
            return None
        whole = visit.headers.get("range", "bytes=0-") == "bytes=0-"
        try:
            with anyio.move_on_after(inf if whole else slack + _RANGE_PATIENCE):
                await answered.wait()
        except asyncio.CancelledError:  # The viewer has left.
            self._pipeline.cancel_nowait(ticket)
            raise
        if abandoned := not answered.is_set():
            self._passing.put(name.key, True)  # Until the load ends.
            return None
        return ticket

    def _failure(self, visit: _Visit, ticket: Ticket) -> web.Response | None:
        """The origin's word that an object is missing, or that it is in trouble, holds for all who waited.

        Any other refusal may be about who asked, and each viewer hears it from the origin.
        """
        error = ticket.error
        if not isinstance(error, AdapterError) or (status := error.status) is None:
            return None
        visit.refused = status not in (404, 410, 429) and status < 500
        if visit.refused or visit.name.personal or not rules.suits(error.headers, visit.headers):
            return None
        if "origin" in visit.headers and not is_uniform(error.headers):
            return None
        self._counts["error"] += 1
        headers = {name: value for name, value in error.headers.items() if name.startswith(_ABOUT_A_FAILURE)}
        return plain(status, f"the origin answered {status}", headers)

    def _give_up(self, stored: Stored) -> None:
        """Pass this key for a while. Its copy is removed only once, or its successor would go too."""
        self._passing.put(stored.key, True)
        if self._discarded.get(stored.key) is not stored and not self._pipeline.stopping:
            self._discarded.put(stored.key, stored)
            self._pipeline.invalidate_nowait(stored.key, lambda _: None)

    async def _send(self, visit: _Visit, ticket: Ticket, stored: Stored) -> web.StreamResponse | None:
        request, name, path = visit.request, visit.name, stored.path or ""
        try:
            file = FileIO(path)
        except OSError:
            return None
        with file:
            if ACCEL_HEADER not in request.headers:  # Else the hold must last until nginx has opened it.
                self._pipeline.release_nowait(ticket)
            if _is_manifest(stored, file):
                self._give_up(stored)
                return None
            if not rules.suits(stored.headers, visit.headers):
                return None
            headers = await self._cors.headers(name, stored.headers, visit.headers.get("origin"))
            if headers is None:
                return None
            loaded_at, size = stored.loaded_at or visit.arrived, stored.size or 0
            hit = loaded_at < visit.arrived
            self._counts["hit" if hit else "miss"] += 1
            if not hit:
                self._refusals.succeeded(name.folder)
            rules.state_age(headers, loaded_at, time.time(), redated=ACCEL_HEADER in request.headers)
            headers["cache-status"] = f"duecache; {_cache_status(ticket, stored, hit)}"
            if request.method == "GET":
                self._take_hints(visit, size)
            return await send_file(request, file, size, headers, os.path.basename(path))

    def _take_hints(self, visit: _Visit, size: int) -> None:
        cmcd = visit.cmcd
        keep = (cmcd.within or 0) + (cmcd.duration or _USUAL_SEGMENT)  # It comes before its buffer runs out.
        for hint in cmcd.hints[:_HINTS_PER_REQUEST]:
            if (target := hint.resolve(visit.name.path)) is None:
                continue
            path, _, query = target.partition("?")
            try:
                name = self._names.name(path, from_request({}, query)[1])
            except RequestError:
                continue
            if name.key != visit.name.key and self._worth_loading(name):
                self.hints.take(
                    name.key,
                    cmcd.session,
                    target=name.target,
                    size=max(size, 1),
                    place=self._names.place(name),
                    keep=keep,
                    source=(name.folder, "?" in name.target),  # Some players keep a signature, some lose it.
                )


def _cache_status(ticket: Ticket, stored: Stored, hit: bool) -> str:
    """In the words of RFC 9211."""
    if ticket.stale:
        return "fwd=stale; detail=stale-if-error"
    return "hit" if hit else "fwd=stale; fwd-status=304" if stored.unchanged else "fwd=miss"


def _is_manifest(stored: Stored, file: FileIO) -> bool:
    """One whose name did not tell. What says that it is media is believed, so that a hit reads no disk."""
    is_media = stored.headers.get("content-type", "").startswith(("video/", "audio/"))
    return rules.is_manifest(stored.headers, b"" if is_media else os.pread(file.fileno(), _SNIFFED_BYTES, 0))
