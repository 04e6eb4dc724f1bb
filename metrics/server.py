"""The metrics port: /metrics, the two probes and the status page.

It is served from the pipeline's own event loop. A scrape therefore sees no half-made step, and a loop that
is stuck fails its liveness probe.
"""

from base64 import b64encode
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from hashlib import sha256
from importlib.resources import files

import anyio
from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from ..stream.address import Address
from ..stream.pipeline.tasks import task_group
from ..stream.sockets.http import listen_http, logger
from .estimates import Estimates
from .families import Partitions, families
from .history import INTERVAL, History

_FRESH = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


@asynccontextmanager
async def serve_metrics(
    address: Address,
    stats: Callable[[], Partitions],
    ready: Callable[[], bool],
    estimates: Estimates | None = None,
) -> AsyncIterator[Address]:
    """Serve until the block ends. Yields the address bound; raises UsageError if it cannot be."""
    site = _Site(stats, ready, estimates or Estimates())
    runner = web.AppRunner(site.application(), logger=logger, access_log=None, shutdown_timeout=1)
    async with listen_http(runner, address, "metrics") as bound, task_group() as tasks:
        tasks.start_soon(site.keep_history)
        yield bound
        tasks.cancel_scope.cancel()


class _Site(Collector):
    def __init__(
        self, stats: Callable[[], Partitions], ready: Callable[[], bool], estimates: Estimates
    ) -> None:
        self._stats, self._ready, self._estimates = stats, ready, estimates
        self._history = History(estimates)
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(namespace="duecache", registry=self._registry)
        self._html, self._content_policy = _page()

    def application(self) -> web.Application:
        application = web.Application()
        application.router.add_get("/", self._status_page)
        application.router.add_get("/status.json", self._status)
        application.router.add_get("/metrics", self._metrics)
        application.router.add_get("/healthz", self._healthz)
        application.router.add_get("/readyz", self._readyz)
        return application

    def collect(self) -> Iterable[Metric]:
        return families(self._stats(), self._ready(), self._estimates)

    async def keep_history(self) -> None:
        while True:
            await anyio.sleep(INTERVAL)
            self._history.sample(self._stats())

    async def _metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self._registry), headers={**_FRESH, "Content-Type": content_type})

    async def _healthz(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n", headers=_FRESH)

    async def _readyz(self, _: web.Request) -> web.Response:
        if self._ready():
            return web.Response(text="ok\n", headers=_FRESH)
        return web.Response(status=503, text="starting or stopping\n", headers=_FRESH)

    async def _status_page(self, _: web.Request) -> web.Response:
        headers = {**_FRESH, "Content-Security-Policy": self._content_policy}
        return web.Response(text=self._html, content_type="text/html", headers=headers)

    async def _status(self, request: web.Request) -> web.Response:
        report = self._history.report(self._stats(), self._ready(), request.query.get("after", ""))
        return web.Response(body=report, content_type="application/json", headers=_FRESH)


def _page() -> tuple[str, str]:
    """The page in one piece, and a content policy under which it can load nothing else."""

    def read(*names: str) -> str:
        return "".join(files(__package__).joinpath(name).read_text(encoding="utf-8") for name in names)

    def allow(text: str) -> str:
        return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"

    style, script = read("status.css"), read("chart.js", "numbers.js", "cards.js", "sections.js", "status.js")
    html = read("status.html").replace("<style></style>", f"<style>{style}</style>")
    return (
        html.replace("<script></script>", f"<script>{script}</script>"),
        f"default-src 'none'; connect-src 'self'; img-src data:; style-src {allow(style)}; "
        f"script-src {allow(script)}",
    )
