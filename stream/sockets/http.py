"""An HTTP port, for the gateway and for metrics."""

import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

import anyio
from aiohttp import web
from aiohttp.http import HttpProcessingError

from ..address import Address
from ..model import UsageError

logger = logging.getLogger("duecache.http")
# Whoever sends something that is not HTTP is told so. That is no fault of ours, and worth no traceback.
logger.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))

_BACKLOG = 4096


@asynccontextmanager
async def listen_http(
    runner: web.AppRunner | web.ServerRunner, address: Address, what: str
) -> AsyncIterator[Address]:
    """Serve until the block ends. Yields the address bound; raises UsageError if it cannot be."""
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, address.host, address.port, backlog=_BACKLOG).start()
        except (OSError, UnicodeError) as error:
            code = getattr(error, "errno", None) or 0  # asyncio's own text repeats the address.
            cause = os.strerror(code) if code > 0 else error
            raise UsageError(f"cannot serve {what} on {address.host_port}: {cause}") from None
        yield replace(address, port=runner.addresses[0][1])
    finally:
        with anyio.CancelScope(shield=True):
            await runner.cleanup()
