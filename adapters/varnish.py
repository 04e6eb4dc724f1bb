"""varnish://: objects in a Varnish that runs deploy/varnish.vcl, which fetches them from its own back end.

A command is a HEAD request for the object's URL with a `Duecache-Op` header. The VCL repeats that header in
its answer, so a Varnish without it is never mistaken for one that obeyed.
"""

import asyncio
import hashlib
import time
from collections.abc import AsyncIterator
from contextlib import suppress

import aiohttp
from yarl import URL

from ..stream.model import UsageError, shown
from ..stream.pipeline.adapter import Adapter, AdapterError, Load, Stored, UncacheableError
from ..stream.urls import BaseUrl, redacted, split_url
from .origins.answers import cacheable_headers
from .origins.client import CLIENT_ERRORS, new_session, reworded
from .origins.http import url_of
from .origins.protocol import Origin
from .settings import options
from .tasks import to_the_end

_PROTOCOL = "1"
_OPEN_SECONDS = 10
_PATIENCE_SECONDS = 2  # After this, a failed load is cleaned up in the background.
_ABANDONED_SECONDS = 300


class VarnishAdapter(Adapter):
    def __init__(self, base: BaseUrl, host: str) -> None:
        self._base = base
        self._name = f"Varnish at {base.url}"
        scope = hashlib.sha256(f"{host}{base.path}".encode()).hexdigest()[:16]
        self._headers = {"Host": host, "Duecache-Scope": scope}
        self._session: aiohttp.ClientSession | None = None
        self._known: dict[str, tuple[str, Stored]] = {}  # By key: the URL, and what was loaded.
        self._undoing: dict[str, asyncio.Task[None]] = {}

    async def open(self, fence: int | None = None) -> None:
        if fence is not None:
            raise UsageError("varnish:// cannot shut out an old owner, so it cannot be used with failover")
        self._session = new_session(self._headers)
        try:
            # Varnish cannot list, so what an earlier run left would stay outside the capacity for good.
            async with asyncio.timeout(_OPEN_SECONDS):
                await self._command("reset", self._base.url, 200)
        except BaseException as error:
            await self.close()
            if isinstance(error, AdapterError) and not error.retry:
                raise UsageError(str(error)) from None
            if isinstance(error, TimeoutError):
                raise AdapterError(f"{self._name} did not answer in {_OPEN_SECONDS} s") from None
            raise

    async def close(self) -> None:
        if self._undoing:
            _, unfinished = await asyncio.wait(self._undoing.values(), timeout=_PATIENCE_SECONDS)
            for task in unfinished:
                task.cancel()
        if self._session is not None:
            await self._session.close()

    async def load(self, load: Load) -> Stored:
        url = url_of(self._base, load)
        await self.evict(load.key)
        await self._command("evict", url, 200)  # Another key, or the operator, may have put this URL there.
        fetch = asyncio.ensure_future(self._command("load", url))
        try:
            response = await asyncio.shield(fetch)
            headers = cacheable_headers(response.status, response.headers)
            if response.headers.get("Duecache-Kept") != "true":
                vary = f", with Vary: {shown(headers['vary'])}" if "vary" in headers else ""
                raise UncacheableError(f"{self._name} cannot share the origin's answer among viewers{vary}")
            if response.content_length is not None:
                await load.reserve(response.content_length)  # Varnish has no way to ask before it stores.
        except BaseException:
            # A fetch cannot be called off, and a purge does nothing to an object that has yet to arrive.
            self._undoing[load.key] = undo = asyncio.create_task(self._undo(load.key, url, fetch))
            await to_the_end(asyncio.wait([undo], timeout=_PATIENCE_SECONDS))
            raise
        stored = Stored(load.key, size=response.content_length, headers=headers, loaded_at=time.time())
        self._known[load.key] = url, stored
        return stored

    async def _undo(self, key: str, url: str, fetch: asyncio.Future[aiohttp.ClientResponse]) -> None:
        try:
            with suppress(AdapterError, TimeoutError):
                async with asyncio.timeout(_ABANDONED_SECONDS):
                    with suppress(AdapterError):
                        await fetch
                    await self._command("evict", url, 200)
        finally:
            del self._undoing[key]

    async def evict(self, key: str) -> None:
        if key in self._undoing:
            await asyncio.shield(self._undoing[key])
        if key in self._known:
            await self._command("evict", self._known[key][0], 200)
            self._known.pop(key, None)

    async def verify(self, key: str) -> bool:
        if key not in self._known:
            return False
        return (await self._command("probe", self._known[key][0], 200, 404)).status == 200

    async def resident(self) -> AsyncIterator[Stored]:
        for key in list(self._known):
            if (entry := self._known.get(key)) is None:
                continue
            if await self.verify(key):
                yield entry[1]
            elif self._known.get(key) is entry:
                del self._known[key]

    async def _command(self, op: str, url: str, *expected: int) -> aiohttp.ClientResponse:
        if self._session is None:
            raise AdapterError("the adapter is not open", retry=False)
        try:
            response = await self._session.head(URL(url, encoded=True), headers={"Duecache-Op": op})
        except CLIENT_ERRORS as error:
            raise reworded(error, self._name, "back_end") from None
        response.release()
        if response.headers.get("Duecache-Op") != f"{op} {_PROTOCOL}":
            reason = f"{self._name} ignored a command ({response.status}): does it run deploy/varnish.vcl"
            raise AdapterError(f"{reason}, with this address in its ACL?", retry=False)
        if expected and response.status not in expected:
            raise AdapterError(f"{self._name} answered {response.status} to {op}")
        return response


def from_url(url: str, origin: str | Origin | None) -> Adapter:
    parts = split_url(url)
    if not parts.hostname or parts.username is not None:
        raise UsageError(f"{redacted(url)!r} is not of the form varnish://host:port[/path][?host=NAME]")
    host = options(url, "host").get("host", parts.netloc)
    if not (host and host.isascii() and host.isprintable()):
        raise UsageError(f"{shown(host)} cannot be a Host header")
    if not isinstance(origin, str | None):
        raise UsageError(
            "Varnish fetches from its own back end: set that, and any headers for it, in its VCL"
        )
    # Varnish has its own back end. Of an origin, only the path below which keys lie matters here.
    path = parts.path.rstrip("/") or (BaseUrl(origin).path if origin else "")
    return VarnishAdapter(BaseUrl(f"http://{parts.netloc}{path}"), host)
