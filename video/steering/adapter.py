"""nginx's cache as a back end: a load is a request through nginx, and an eviction removes the file."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import aiohttp
import anyio
from yarl import URL

from ...stream.pipeline.adapter import Adapter, AdapterError, Load, Stored, UncacheableError
from ...stream.urls import climbs
from .directory import Copy, Directory
from .feed import OWN_HEADER
from .keys import Habits, Key, escaped

# nginx may move the file into place just after it has sent the last byte.
_PAUSES_FOR_THE_FILE = (0.0, 0.002, 0.01, 0.05, 0.2, 0.5)
_LONGEST_HEADER = 65536

REPEATED_HEADERS = ("host", "origin", "accept-encoding")
"""Those of a viewer that a load on its behalf has too, so that it gets the same key and variant."""


def target(uri: str, *headers: str) -> str:
    """A `Load.target`: the path and query, and the first few values of REPEATED_HEADERS."""
    return "\n".join((escaped(uri), *(value if value.isprintable() else "" for value in headers)))


def stored(copy: Copy) -> Stored:
    return Stored(copy.latest.key.name, size=copy.size, loaded_at=copy.latest.modified)


class NginxAdapter(Adapter):
    def __init__(self, directory: Directory, habits: Habits, url: str) -> None:
        self.loading: dict[str, Key] = {}
        self.targets: dict[str, str] = {}
        """For the keys of socket clients, whose records can carry no target."""
        self.on_load: Callable[[Copy], None] = lambda _: None
        self._directory, self._habits, self._url = directory, habits, url

    async def open(self, fence: int | None = None) -> None:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(total=None),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={OWN_HEADER: "1", "User-Agent": "duecache"},
            skip_auto_headers=("Accept-Encoding",),
            auto_decompress=False,
            max_field_size=_LONGEST_HEADER,
        )

    async def close(self) -> None:
        await self._session.close()

    def resident(self) -> AsyncIterator[Stored] | None:
        return _listed(self._directory)

    async def evict(self, key: str) -> None:
        try:
            self._directory.remove(key)
        except OSError as error:
            raise AdapterError(f"cannot remove its file: {error.strerror}") from None

    async def load(self, load: Load) -> Stored:
        key = self.loading[load.key] = Key.parse(load.key)
        try:
            copy = self._directory.look(key) or await self._fetch(key, load)
        finally:
            del self.loading[load.key]
        self.on_load(copy)
        return stored(copy)

    async def probe(self, uri: str) -> None:
        """Ask for the first byte, so that the log shows which key nginx gives to such a URL."""
        async with self._get(target(uri, self._habits.guess(uri).host), "bytes=0-0"):
            pass

    async def _fetch(self, key: Key, load: Load) -> Copy:
        where = load.target or self.targets.get(load.key) or target(key.url, self._habits.guess(key.url).host)
        part = f"bytes={key.start}-{key.start + key.length - 1}" if key.length else None
        try:
            async with self._get(where, part) as response:
                await load.reserve(response.content_length or 1)
                async for _ in response.content.iter_any():
                    load.progress(response.content.total_bytes)
        except AdapterError as error:
            # A 404 that nginx kept would hide a live segment from the viewers who come when it exists.
            if error.status is not None and self._directory.look(key):
                await self.evict(load.key)
            raise
        for pause in _PAUSES_FOR_THE_FILE:
            await anyio.sleep(pause)
            if copy := self._directory.look(key):
                return copy
        raise UncacheableError("nginx did not store it: the origin forbids that, or it has another key")

    @asynccontextmanager
    async def _get(self, where: str, part: str | None) -> AsyncIterator[aiohttp.ClientResponse]:
        uri, *values = where.split("\n")
        if not uri.startswith("/") or "#" in uri or climbs(uri.partition("?")[0]):
            raise AdapterError("it is not a plain path and query", retry=False, code="bad_record")
        headers = {name: value for name, value in zip(REPEATED_HEADERS, values, strict=False) if value}
        if part is not None:
            headers["range"] = part
        try:
            url = URL(self._url + uri, encoded=True)
            async with self._session.get(url, headers=headers, allow_redirects=False) as response:
                if (status := response.status) not in (200, 206):
                    raise AdapterError(
                        f"nginx answered {status}",
                        retry=status == 429 or status >= 500,
                        status=status,
                        headers={"retry-after": response.headers.get("Retry-After", "")},
                    )
                yield response
        except aiohttp.ClientError as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise AdapterError(f"no answer from nginx at {self._url} (--nginx): {cause}") from None


class PaperAdapter(Adapter):
    """For observing. It starts with what nginx has, and from then on its cache exists only on paper."""

    def __init__(self, directory: Directory) -> None:
        self._unlisted: Directory | None = directory

    def resident(self) -> AsyncIterator[Stored] | None:
        directory, self._unlisted = self._unlisted, None
        return None if directory is None else _listed(directory)

    async def load(self, load: Load) -> None:
        return

    async def evict(self, key: str) -> None:
        return


async def _listed(directory: Directory) -> AsyncIterator[Stored]:
    for name in list(directory.copies):
        if copy := directory.copies.get(name):
            yield stored(copy)
