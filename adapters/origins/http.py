"""An HTTP(S) origin, and the client that the Varnish adapter shares."""

from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from ...stream.model import RequestError
from ...stream.pipeline.adapter import AdapterError, Load
from ...stream.urls import BaseUrl
from .answers import cacheable_headers, secrets_in
from .protocol import Body

_MAX_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)
_MAX_HEADER_BYTES = 64 << 10


def new_session(headers: dict[str, str]) -> aiohttp.ClientSession:
    """A client that changes no bytes and remembers nothing. The pipeline bounds its calls and their time."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        max_line_size=_MAX_HEADER_BYTES,
        max_field_size=_MAX_HEADER_BYTES,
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


class HttpOrigin:
    def __init__(self, base: BaseUrl) -> None:
        self.base = base
        self._name = f"the origin {base.name}"
        self._secrets = secrets_in(base.headers)
        self._session: aiohttp.ClientSession | None = None

    @asynccontextmanager
    async def fetch(self, load: Load) -> AsyncIterator[Body]:
        with http_errors(self._name):
            response = await self._get(load)
        try:
            try:
                headers = cacheable_headers(response.status, response.headers, self._secrets)
            except AdapterError as error:
                raise (await self._refusal(response, error) if response.status > 300 else error) from None
            if response.content_length is not None:
                await load.reserve(response.content_length)
            yield Body(headers, self._chunks(response, load))
        finally:
            response.release()  # This closes the connection if the body is unfinished.

    async def ask(self, method: str, target: str, headers: Mapping[str, str]) -> aiohttp.ClientResponse:
        """Send one request on a viewer's behalf, and return whatever answer comes, redirects included.

        The origin's own headers and signature overrule `headers`. Raises RequestError for a target outside
        the base, and AdapterError if there is no answer. The caller bounds the time, and releases the answer.
        """
        url = self.base.for_target(target)
        with http_errors(self._name):
            return await self._send(method, url, headers)

    async def _send(self, method: str, url: str, headers: Mapping[str, str]) -> aiohttp.ClientResponse:
        if self._session is None:
            self._session = new_session({})
        merged = CIMultiDict(headers)
        merged.update(await self.base.headers_for(method, url))
        return await self._session.request(
            method, URL(url, encoded=True), headers=merged, allow_redirects=False
        )

    async def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    async def _refusal(self, response: aiohttp.ClientResponse, error: AdapterError) -> AdapterError:
        return error

    async def _get(self, load: Load) -> aiohttp.ClientResponse:
        """A target is a viewer's own URL. A redirect of it may be for the moment, and is theirs to follow."""
        url = url_of(self.base, load)
        for _ in range(_MAX_REDIRECTS + 1):
            response = await self._send("GET", url, {})
            redirected = response.status in _REDIRECTS and "Location" in response.headers
            if not redirected or load.target is not None:
                return response
            response.release()
            url = self.base.for_redirect(url, response.headers["Location"])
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
