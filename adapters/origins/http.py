"""An HTTP(S) origin."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AbstractAsyncContextManager

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from ...stream.model import RequestError
from ...stream.pipeline.adapter import AdapterError, Load
from ...stream.urls import BaseUrl
from .answers import (
    cacheable_headers,
    conditions_for,
    confirms,
    renewed_headers,
    secrets_in,
    strong_validator,
)
from .client import CLIENT_ERRORS, Getter, Response, new_session, reworded
from .protocol import Body, Origin

_MAX_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)
_RESUME_PAUSES = (0, 0.1, 0.2, 0.4, 0.8, 1.6)  # Seconds before each try. Any byte received starts them over.
_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,19})-[0-9]+/([0-9]{1,19})")


def url_of(base: BaseUrl, load: Load) -> str:
    try:
        return base.for_key(load.key) if load.target is None else base.for_target(load.target)
    except RequestError as error:
        raise AdapterError(str(error), retry=False, code="forbidden") from None


class HttpOrigin(Origin):
    def __init__(self, base: BaseUrl) -> None:
        self.base = base
        self.name = base.url + base.headers.get("Host", "")
        self.label = f"the origin {base.name}"
        self._secrets = secrets_in(base.headers)
        self._getter: Getter | None = None
        self._session: aiohttp.ClientSession | None = None

    def fetch(self, load: Load) -> AbstractAsyncContextManager[Body]:
        return _Transfer(self, load)

    async def ask(self, method: str, target: str, headers: Mapping[str, str]) -> aiohttp.ClientResponse:
        """Send one request on a viewer's behalf, and return whatever answer comes, redirects included.

        The origin's own headers and signature overrule `headers`. Raises RequestError for a target outside
        the base, and AdapterError if there is no answer. The caller bounds the time, and releases the answer.
        """
        url, merged = self.base.for_target(target), CIMultiDict(headers)
        merged.update(await self.base.headers_for(method, url))
        session = self._session = self._session or new_session({})
        try:
            return await session.request(
                method, URL(url, encoded=True), headers=merged, allow_redirects=False
            )
        except CLIENT_ERRORS as error:
            raise reworded(error, self.label) from None

    async def get(self, url: str, headers: Mapping[str, str]) -> Response:
        """One request of a load, for a URL that `base` has given."""
        headers = {**headers, **await self.base.headers_for("GET", url)}
        getter = self._getter = self._getter or Getter(self.base.url)
        try:
            return await getter.get(url, headers)
        except CLIENT_ERRORS as error:
            raise reworded(error, self.label) from None

    async def object_headers(self, response: Response, status: int) -> dict[str, str]:
        """The headers to keep, if an answer of this status is an object that may be stored."""
        return cacheable_headers(status, response.headers, self._secrets)

    async def close(self) -> None:
        clients, self._session, self._getter = (self._session, self._getter), None, None
        for client in clients:
            if client is not None:
                await client.close()


class _Transfer:
    """One load's requests: the first, its redirects, and those for the rest of a body that broke off."""

    def __init__(self, origin: HttpOrigin, load: Load) -> None:
        self._origin, self._load = origin, load
        self._url = url_of(origin.base, load)
        self._response: Response | None = None
        self._length: int | None = None

    async def __aenter__(self) -> Body:
        try:
            return await self._start()
        except BaseException:
            self._release()
            raise

    async def __aexit__(self, *_: object) -> None:
        self._release()

    def _release(self) -> None:
        if self._response is not None:
            self._response.release()

    async def _start(self) -> Body:
        copy, conditions = self._load.copy, conditions_for(self._load.copy)
        response = await self._get(conditions)
        if response.status == 304 and copy and conditions:
            if confirms(response.headers, copy):
                fresh = await self._origin.object_headers(response, 200)
                return Body(renewed_headers(copy, fresh), unchanged=True)
            response = await self._get({})
        headers = await self._origin.object_headers(response, response.status)
        self._length = response.length
        await self._load.reserve(self._length or 0)
        return Body(headers, self._chunks(response, headers))

    async def _get(self, headers: Mapping[str, str]) -> Response:
        """A target is a viewer's own URL. A redirect of it may be for the moment, and is theirs to follow."""
        for _ in range(_MAX_REDIRECTS + 1):
            self._release()
            response = self._response = await self._origin.get(self._url, headers)
            redirected = response.status in _REDIRECTS and "Location" in response.headers
            if not redirected or self._load.target is not None:
                return response
            try:
                self._url = self._origin.base.for_redirect(self._url, response.headers["Location"])
            except RequestError as error:
                raise AdapterError(str(error), retry=False, code="origin") from None
        reason = f"the origin redirects more than {_MAX_REDIRECTS} times"
        raise AdapterError(reason, retry=False, code="origin")

    async def _chunks(self, response: Response, headers: dict[str, str]) -> AsyncIterator[bytes]:
        load, total, reserved = self._load, 0, self._length or 0
        pauses = iter(_RESUME_PAUSES)
        while True:
            fault: Exception = aiohttp.ClientPayloadError()  # A range may be shorter than was asked for.
            try:
                while chunk := await response.content.readany():
                    load.progress(total := total + len(chunk))
                    if total > reserved:
                        await load.reserve(total)
                    pauses = iter(_RESUME_PAUSES)
                    yield chunk
                if self._length in (None, total):
                    return
            except CLIENT_ERRORS as error:
                fault = error
            if (rest := await self._resume(headers, total, pauses)) is None:
                raise reworded(fault, self._origin.label)
            response = rest

    async def _resume(self, headers: dict[str, str], start: int, pauses: Iterator[float]) -> Response | None:
        """The bytes from `start` on, if the origin proves that they are of the same version."""
        if (validator := strong_validator(headers)) is None:
            return None
        for pause in pauses:
            await asyncio.sleep(pause)
            try:
                response = await self._get({"Range": f"bytes={start}-", "If-Range": validator[1]})
            except AdapterError as error:
                if error.retry:
                    continue
                raise
            if response.status == 429 or response.status >= 500:
                if "Retry-After" in response.headers:
                    await self._origin.object_headers(response, response.status)  # Raises, with that time.
                continue
            # Not every server heeds If-Range, so the answer's own validator decides.
            span = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
            same = all(response.headers.get(n) == headers.get(n) for n in (validator[0], "content-encoding"))
            if response.status != 206 or not same or not span or int(span[1]) != start:
                return None
            self._length = self._length or int(span[2])
            return response if self._length == int(span[2]) else None
        return None
