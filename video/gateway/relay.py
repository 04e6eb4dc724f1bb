"""Passing one viewer's request to the origin, and the answer back. Nothing is kept or shared."""

import asyncio
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from io import FileIO
from typing import Protocol

import aiohttp
from aiohttp import web
from multidict import CIMultiDict, CIMultiDictProxy

from ...adapters.origins.http import HttpOrigin
from ...stream.model import RequestError
from ...stream.pipeline.adapter import AdapterError
from ...stream.pipeline.stats import Stats
from ...stream.urls import BaseUrl
from .rules import among, tokens
from .sending import ACCEL_HEADER, break_off, plain, send_file, sendable

_PASSED = {"cache-status": "duecache; fwd=bypass"}
_HOP_BY_HOP = ("connection", "keep-alive", "proxy-", "te", "trailer", "transfer-encoding", "upgrade")
_NOT_TO_ORIGIN = ("host", "content-length", "expect", ACCEL_HEADER.lower())
# nginx obeys X-Accel-* as if we had said it. The others are about the origin's host, not ours.
_NOT_TO_VIEWER = ("x-accel-", "alt-svc", "strict-transport-security")

Heard = Callable[[int], None]


class Relay(Protocol):
    async def forward(
        self,
        request: web.BaseRequest,
        target: str,
        changes: Mapping[str, str] | None = None,
        heard: Heard | None = None,
    ) -> web.StreamResponse:
        """Answer the request from the origin, with `changes` to its headers.

        `heard` is told an HTTP origin's status before the viewer is.
        The answer to an OPTIONS request has not been sent yet. Raises AdapterError if there is no answer.
        """

    async def probe(self, target: str, site: str) -> Mapping[str, str] | None:
        """The headers that a page on `site` would get, by lower-case name; None if it would be refused."""

    async def close(self) -> None: ...


def _end_to_end(headers: CIMultiDictProxy[str], unwanted: Iterable[str]) -> CIMultiDict[str]:
    is_unwanted = among((*_HOP_BY_HOP, *unwanted, *tokens(",".join(headers.getall("Connection", ())))))
    return CIMultiDict(
        (name, sendable(value)) for name, value in headers.items() if not is_unwanted(name.lower())
    )


class HttpRelay(Relay):
    def __init__(self, base: BaseUrl, stats: Stats, timeout: float) -> None:
        self._base, self._stats, self._timeout = base, stats, timeout
        self._origin = HttpOrigin(base)

    async def forward(
        self,
        request: web.BaseRequest,
        target: str,
        changes: Mapping[str, str] | None = None,
        heard: Heard | None = None,
    ) -> web.StreamResponse:
        asked = _end_to_end(request.headers, _NOT_TO_ORIGIN)
        asked.update(changes or {})
        async with await self._ask(request.method, target, asked) as answer:
            if heard is not None:
                heard(answer.status)
            headers = _end_to_end(answer.headers, _NOT_TO_VIEWER)
            headers.add("Cache-Status", _PASSED["cache-status"])
            if "Location" in headers:
                headers["Location"] = self._relocated(str(answer.url), headers["Location"])
            if request.method == "OPTIONS":
                headers.popall("Content-Length", None)
                return web.Response(status=answer.status, headers=headers)
            response = web.StreamResponse(status=answer.status, headers=headers)
            try:
                await response.prepare(request)
                while chunk := await self._read(answer):
                    self._stats.gateway_passed_bytes += len(chunk)
                    await response.write(chunk)
            except (aiohttp.ClientError, OSError):
                break_off(request)
            return response

    async def probe(self, target: str, site: str) -> Mapping[str, str] | None:
        # Not HEAD, since a signature may cover the method.
        async with await self._ask("GET", target, {"Origin": sendable(site), "Range": "bytes=0-0"}) as answer:
            if answer.status not in (200, 203, 206):
                return None
            return {name.lower(): ", ".join(answer.headers.getall(name)) for name in answer.headers}

    async def close(self) -> None:
        await self._origin.close()

    async def _ask(self, method: str, target: str, headers: Mapping[str, str]) -> aiohttp.ClientResponse:
        try:
            async with asyncio.timeout(self._timeout):
                return await self._origin.ask(method, target, headers)
        except TimeoutError:
            raise AdapterError("the origin did not answer in time", status=504) from None

    async def _read(self, answer: aiohttp.ClientResponse) -> bytes:
        async with asyncio.timeout(self._timeout):
            return await answer.content.readany()

    def _relocated(self, url: str, location: str) -> str:
        """A redirect within the origin's base leads back to us."""
        try:
            below = self._base.for_redirect(url, location).removeprefix(self._base.url)
        except RequestError:
            return location
        return "/./" + below if below.startswith("/") else "/" + below  # Two slashes would name a host.


OpenFile = Callable[[str], AbstractAsyncContextManager[tuple[int, Mapping[str, str]]]]
"""Opens a target at a file:// origin, and yields its descriptor and headers. Raises AdapterError."""


class FileRelay(Relay):
    def __init__(self, open_file: OpenFile, stats: Stats) -> None:
        self._open, self._stats = open_file, stats

    async def forward(
        self,
        request: web.BaseRequest,
        target: str,
        changes: Mapping[str, str] | None = None,
        heard: Heard | None = None,
    ) -> web.StreamResponse:
        if request.method == "OPTIONS":
            return plain(405, "the origin takes only GET and HEAD", {"allow": "GET, HEAD"})
        async with self._open(target) as (descriptor, headers):
            with FileIO(descriptor, closefd=False) as file:
                size = os.fstat(descriptor).st_size
                response = await send_file(request, file, size, {**headers, **_PASSED})
        if request.method == "GET":
            self._stats.gateway_passed_bytes += response.content_length or 0
        return response

    async def probe(self, target: str, site: str) -> Mapping[str, str] | None:
        return {}

    async def close(self) -> None:
        return
