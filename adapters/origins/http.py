"""An HTTP(S) origin, and the reading of HTTP answers that the Varnish adapter shares."""

import re
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import aiohttp
from yarl import URL

from ...stream.model import RequestError
from ...stream.pipeline.adapter import AdapterError, Load, UncacheableError
from ...stream.urls import BaseUrl
from .protocol import Body

_MAX_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)
_KEPT = re.compile(
    r"content-(?:type|encoding|language|disposition|security-policy)|etag|last-modified|cache-control|expires"
    r"|age|date|vary|retry-after|access-control-.*|timing-allow-origin|cross-origin-.*|x-content-type-options"
)
_FORBIDDING = re.compile(r"(?:^|,)\s*(no-store|no-cache|private)\s*(?:$|[,=;])", re.IGNORECASE)


def new_session(headers: dict[str, str]) -> aiohttp.ClientSession:
    """A client that changes no bytes and remembers nothing. The pipeline bounds its calls and their time."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        timeout=aiohttp.ClientTimeout(total=None),
        headers={"Accept-Encoding": "identity", "User-Agent": "duecache", **headers},
    )


@contextmanager
def http_errors(server: str) -> Iterator[None]:
    """Reword the client's errors, whose own text may quote a URL with a signature in it."""
    try:
        yield
    except RequestError as error:
        raise AdapterError(str(error), retry=False) from None
    except aiohttp.ClientConnectorError as error:
        raise AdapterError(f"cannot reach {server}: {error.os_error}") from None
    except aiohttp.ClientPayloadError:
        raise AdapterError(f"{server} broke off in the middle of the object") from None
    except aiohttp.ClientResponseError:
        raise AdapterError(f"{server} did not answer in valid HTTP") from None
    except (aiohttp.ClientError, OSError) as error:
        raise AdapterError(f"the connection to {server} failed ({type(error).__name__})") from None


def url_of(base: BaseUrl, load: Load) -> str:
    return base.for_key(load.key) if load.target is None else base.for_target(load.target)


def cacheable_headers(response: aiohttp.ClientResponse) -> dict[str, str]:
    """The headers to keep. Raises unless the answer is a whole object that a shared cache may store."""
    headers: dict[str, str] = {}
    for name, value in response.headers.items():
        if _KEPT.fullmatch(name := name.lower()):
            headers[name] = f"{headers[name]}, {value}" if headers.get(name, value) != value else value
    status = response.status
    if status >= 400:
        retry = status >= 500 or status in (408, 429)
        raise AdapterError(f"the origin answered {status}", retry=retry, status=status, headers=headers)
    if status not in (200, 203):
        raise UncacheableError(f"the origin answered {status}, which is not a whole object")
    if forbidding := _FORBIDDING.search(headers.get("cache-control", "")):
        raise UncacheableError(f"the origin forbids caching with Cache-Control: {forbidding[1]}")
    if "Set-Cookie" in response.headers:
        raise UncacheableError("the origin's answer sets a cookie, so it cannot be shared")
    if "*" in map(str.strip, headers.get("vary", "").split(",")):
        raise UncacheableError("the origin forbids caching with Vary: *")
    return headers


class HttpOrigin:
    def __init__(self, url: str) -> None:
        self._base = BaseUrl(url)
        self._name = f"the origin {self._base.url}"
        self._session: aiohttp.ClientSession | None = None

    @asynccontextmanager
    async def fetch(self, load: Load) -> AsyncIterator[Body]:
        with http_errors(self._name):
            response = await self._get(load)
        try:
            headers = cacheable_headers(response)
            if response.content_length is not None:
                await load.reserve(response.content_length)
            yield Body(headers, self._chunks(response, load))
        finally:
            response.release()  # This closes the connection if the body is unfinished.

    async def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    async def _get(self, load: Load) -> aiohttp.ClientResponse:
        """A target is a viewer's own URL. A redirect of it may be for the moment, and is theirs to follow."""
        url = url_of(self._base, load)
        if self._session is None:
            self._session = new_session(self._base.headers)
        for _ in range(_MAX_REDIRECTS + 1):
            response = await self._session.get(URL(url, encoded=True), allow_redirects=False)
            redirected = response.status in _REDIRECTS and "Location" in response.headers
            if not redirected or load.target is not None:
                return response
            response.release()
            url = self._base.for_redirect(url, response.headers["Location"])
        raise AdapterError(f"the origin redirects more than {_MAX_REDIRECTS} times", retry=False)

    async def _chunks(self, response: aiohttp.ClientResponse, load: Load) -> AsyncIterator[bytes]:
        total, reserved = 0, response.content_length or 0
        while True:
            with http_errors(self._name):
                chunk = await response.content.readany()
            if not chunk:
                return
            total += len(chunk)
            if total > reserved:
                await load.reserve(total)
            yield chunk
