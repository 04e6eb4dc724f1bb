"""HTTP clients that change no bytes and remember nothing. The pipeline bounds their calls and their time."""

import asyncio
from collections.abc import Mapping

import aiohttp
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError, RawResponseMessage
from yarl import URL

from ...stream.pipeline.adapter import AdapterError, Code

CLIENT_ERRORS = (aiohttp.ClientError, HttpProcessingError, OSError)

_MAX_HEADER_BYTES = 64 << 10
_NO_TIMEOUT = aiohttp.ClientTimeout(total=None)
_HEADERS = {"Accept": "*/*", "Accept-Encoding": "identity", "User-Agent": "duecache"}


def new_session(headers: Mapping[str, str]) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        max_line_size=_MAX_HEADER_BYTES,
        max_field_size=_MAX_HEADER_BYTES,
        timeout=_NO_TIMEOUT,
        headers={**_HEADERS, **headers},
    )


def reworded(error: Exception, server: str, code: Code = "origin") -> AdapterError:
    """One of CLIENT_ERRORS, without its own text, which may quote a URL with a signature in it."""
    if isinstance(error, aiohttp.ClientConnectorError):
        reason = f"cannot reach {server}: {error.os_error}"
    elif isinstance(error, aiohttp.ClientPayloadError):
        reason = f"{server} broke off in the middle of the object"
    elif isinstance(error, aiohttp.ClientResponseError | HttpProcessingError):
        reason = f"{server} did not answer in valid HTTP, or sent a header of over 64 kB"
    else:
        reason = f"the connection to {server} failed ({type(error).__name__})"
    return AdapterError(reason, code=code)


class Response:
    __slots__ = ("content", "headers", "length", "release", "status")

    def __init__(
        self, connection: Connection, head: RawResponseMessage, content: aiohttp.StreamReader
    ) -> None:
        self.status, self.headers, self.content = head.code, head.headers, content
        length = head.headers.get("Content-Length", "").strip()
        self.length = int(length) if length.isdecimal() and not head.chunked else None
        self.release = connection.release
        """Must be called. It closes the connection if the body is unfinished."""


class Getter:
    """GETs from one server, through aiohttp's connection pool and parser.

    It leaves out the session, whose work on each request (cookies, redirects, tracing) is of no use to a
    load and would be a third of the cost of a small one.
    """

    def __init__(self, url: str) -> None:
        self._connector = aiohttp.TCPConnector(limit=0)
        self._server = aiohttp.ClientRequest("GET", URL(url, encoded=True), loop=asyncio.get_running_loop())
        self._path_start = url.index("/", url.index("//") + 2)
        self._headers = {"Host": self._server.headers["Host"], **_HEADERS}

    async def get(self, url: str, headers: Mapping[str, str]) -> Response:
        """`url` is encoded, and names are in title case. With no answer, raises one of CLIENT_ERRORS."""
        lines = [f"GET {url[self._path_start :]} HTTP/1.1"]
        lines += map(": ".join, {**self._headers, **headers}.items())
        if "\n" in (text := "".join(lines)) or "\r" in text:
            raise AdapterError("a header for the origin has a line break in it", retry=False, code="origin")
        request = ("\r\n".join(lines) + "\r\n\r\n").encode()
        try:
            return await self._exchange(request)
        except aiohttp.ClientConnectorError:
            raise
        except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError):
            return await self._exchange(request)  # The server may have closed an idle connection just then.

    async def _exchange(self, request: bytes) -> Response:
        connection = await self._connector.connect(self._server, [], _NO_TIMEOUT)
        try:
            if (protocol := connection.protocol) is None or protocol.transport is None:
                raise aiohttp.ServerDisconnectedError
            protocol.set_response_params(
                read_until_eof=True,
                auto_decompress=False,
                max_line_size=_MAX_HEADER_BYTES,
                max_field_size=_MAX_HEADER_BYTES,
            )
            protocol.transport.write(request)
            while True:
                head, content = await protocol.read()
                if head.code >= 200 or head.code == 101:  # The others are interim answers.
                    return Response(connection, head, content)
        except BaseException:
            connection.close()
            raise

    async def close(self) -> None:
        await self._connector.close()
