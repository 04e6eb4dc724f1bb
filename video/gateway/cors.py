"""Cross-origin rules stay the origin's, although every site's viewers share one copy of the bytes."""

from collections.abc import Mapping

import anyio
from aiohttp import web

from ...stream.wire.cmcd import HEADERS
from ..names import Name
from ..recent import Recent
from .relay import Relay
from .rules import tokens
from .sending import headers_of, sendable

_CMCD = frozenset(name.lower() for name in HEADERS)


def _is_cors(name: str) -> bool:
    return name.startswith("access-control-") or name == "timing-allow-origin"


def is_uniform(headers: Mapping[str, str]) -> bool:
    """Whether an answer that was fetched with no Origin header shows what every site would get.

    Many origins say nothing of CORS to such a request, not even in Vary.
    """
    return "access-control-allow-origin" in headers and "origin" not in tokens(headers.get("vary", ""))


class Cors:
    def __init__(self, relay: Relay) -> None:
        self._relay = relay
        self._grants: Recent[Mapping[str, str]] = Recent()
        self._asking: dict[tuple[str, str], anyio.Event] = {}

    async def headers(self, name: Name, stored: Mapping[str, str], site: str | None) -> dict[str, str] | None:
        """The stored headers as a page on `site` must get them; None if the origin refuses that site."""
        headers = dict(stored)
        if is_uniform(stored):
            return headers
        if "origin" not in tokens(stored.get("vary", "")):
            headers["vary"] = f"{stored['vary']}, Origin" if stored.get("vary") else "Origin"
        if site is None:
            return headers
        if (grant := await self._grant(name, site)) is None:
            return None
        return {field: value for field, value in headers.items() if not _is_cors(field)} | dict(grant)

    async def _grant(self, name: Name, site: str) -> Mapping[str, str] | None:
        """The origin is asked once for each site and folder, by one viewer at a time."""
        scope = (site, name.folder)
        if (asking := self._asking.get(scope)) is not None:
            await asking.wait()
        if (grant := self._grants.get(scope)) is not None:
            return grant
        asking = self._asking[scope] = anyio.Event()
        try:
            if (answer := await self._relay.probe(name.target, site)) is not None:
                grant = {field: value for field, value in answer.items() if _is_cors(field)}
                self._grants.put(scope, grant)
            return grant
        finally:
            self._asking.pop(scope, None)
            asking.set()

    async def preflight(self, request: web.BaseRequest, name: Name) -> web.StreamResponse:
        """Answer OPTIONS so that turning CMCD on asks nothing new of the origin."""
        asked = headers_of(request)
        wanted = tokens(asked.get("access-control-request-headers", ""))
        others = [field for field in wanted if field not in _CMCD]
        if others == wanted or "origin" not in asked:
            return await self._relay.forward(request, name.target)
        if set(others) <= {"range"} and asked.get("access-control-request-method") in ("GET", "HEAD"):
            # But for CMCD the browser would not have asked. The answer to the GET decides who may read it.
            allowed = {
                "Access-Control-Allow-Origin": sendable(asked["origin"]),
                "Access-Control-Allow-Credentials": "true",
                "Access-Control-Allow-Headers": ", ".join((*HEADERS, "Range")),
                "Access-Control-Max-Age": "7200",
                "Vary": "Origin, Access-Control-Request-Headers",
            }
            return web.Response(status=204, headers=allowed)
        changes = {"Access-Control-Request-Headers": sendable(",".join(others))}
        response = await self._relay.forward(request, name.target, changes)
        response.headers.add("Access-Control-Allow-Headers", ", ".join(HEADERS))
        return response
