"""The gateway's port."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
from aiohttp import web

from ...stream.address import Address
from ...stream.pipeline.pipeline import Pipeline
from ...stream.sockets.http import listen_http, logger
from ...stream.urls import BaseUrl
from .front import Front
from .options import Options
from .relay import FileRelay, HttpRelay, OpenFile, Relay

_KEEP_ALIVE = 75.0  # Longer than nginx keeps an idle connection, so that it is nginx that closes it.


@asynccontextmanager
async def serve_gateway(
    pipeline: Pipeline, address: Address, origin: BaseUrl | OpenFile, options: Options
) -> AsyncIterator[Address]:
    """Serve until the block ends, and then let answers on their way finish, for up to `drain` seconds.

    The pipeline's adapter must keep files, and load them from the same origin. Yields the address bound.
    """
    stats, settings = pipeline.counters, pipeline.settings
    relay: Relay = (
        HttpRelay(origin, stats, settings.timeout)
        if isinstance(origin, BaseUrl)
        else FileRelay(origin, stats)
    )
    front = Front(pipeline, relay, options)
    server = web.Server(
        front.handle, handler_cancellation=True, logger=logger, access_log=None, keepalive_timeout=_KEEP_ALIVE
    )
    # aiohttp waits twice over: for handlers to finish, and then for them to be cancelled.
    runner = web.ServerRunner(server, shutdown_timeout=max(settings.drain, 0.01) / 2)
    try:
        async with listen_http(runner, address, "the gateway") as bound:
            yield bound
    finally:
        front.hints.close()
        with anyio.CancelScope(shield=True):
            await relay.close()
