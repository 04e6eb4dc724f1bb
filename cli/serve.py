"""duecache serve."""

import gc
import logging
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import anyio
import typer

from ..adapters import open_adapter
from ..stream.address import Address
from ..stream.engine.ledger import Summary
from ..stream.logs.trace import ReadOptions
from ..stream.pipeline.pipeline import Pipeline
from ..stream.pipeline.settings import Settings
from ..stream.pipeline.tasks import task_group
from ..stream.sockets.server import listen
from .access import Sockets, with_sockets
from .flags import Config, is_given
from .gateway import Gateway, video_defaults, with_gateway
from .live import (
    AdapterUrl,
    Origin,
    OriginHeaders,
    allow_open_files,
    live_log,
    stop_signal,
    with_settings,
)
from .monitoring import Monitoring, with_monitoring
from .options import Commands, Json
from .output import is_stdout, print_summary
from .reading import with_reading

logger = logging.getLogger("duecache")

DEFAULT_ADDRESS = Address("127.0.0.1", 7070)

Follow = Annotated[
    str | None, typer.Option("--follow", metavar="FILE", help="Take requests from a growing file, or from -.")
]
FollowState = Annotated[
    Path | None, typer.Option("--follow-state", metavar="FILE", help="Where to keep the place in that file.")
]


@with_monitoring
@with_reading
@with_gateway
@with_sockets
@with_settings
def serve(
    context: typer.Context,
    settings: Settings,
    sockets: Sockets,
    gateway: Gateway | None,
    reading: ReadOptions,
    monitoring: Monitoring,
    adapter: AdapterUrl = "memory://",
    origin: Origin = None,
    origin_headers: OriginHeaders = None,
    follow: Follow = None,
    follow_state: FollowState = None,
    commands: Commands = None,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Run the cache until SIGINT or SIGTERM. With no source named, listen on tcp://127.0.0.1:7070."""
    settings = replace(
        settings, default_within=reading.rules.default_within, weight_by=reading.rules.weight_by
    )
    if gateway is not None:
        gateway.check(adapter, origin)
        settings = video_defaults(settings, weight_given=is_given(context, "weight_by"))
    addresses = sockets.addresses or ([] if follow or gateway else [DEFAULT_ADDRESS])
    back_end = open_adapter(adapter, origin, origin_headers=origin_headers or ())
    allow_open_files()

    async def run() -> Summary:
        async with AsyncExitStack() as stack:
            stop = await stack.enter_async_context(stop_signal())
            log = await stack.enter_async_context(live_log(commands, follow))
            pipeline = Pipeline(settings, back_end, log=log)
            pipeline.logs_seed = False  # A script may take the port from the first line.
            listening = anyio.Event()
            await stack.enter_async_context(
                monitoring.serve(pipeline, lambda: listening.is_set() and pipeline.ready)
            )
            await stack.enter_async_context(pipeline)
            if gateway is not None and origin is not None:
                bound = await stack.enter_async_context(gateway.serve(pipeline, origin, origin_headers or ()))
                logger.info("gateway on http://%s/", bound.host_port)
            for address in await stack.enter_async_context(listen(pipeline, addresses, sockets.access)):
                logger.info("listening on %s", address)
            listening.set()
            pipeline.log_seed()
            gc.freeze()  # Else each full collection walks every module and adopted key, and delays answers.
            async with task_group() as tasks:
                if follow is not None:
                    last = None if addresses or gateway else stop
                    tasks.start_soon(_follow, pipeline, follow, reading, follow_state, last)
                await stop.wait()
                tasks.cancel_scope.cancel()
            logger.info("stopping")
            await pipeline.stop()
        return pipeline.stats.summary

    print_summary(anyio.run(run), as_json, stderr=is_stdout(commands))


async def _follow(
    pipeline: Pipeline, path: str, reading: ReadOptions, state: Path | None, stop: anyio.Event | None
) -> None:
    """When standard input ends and nothing else can send, the clock runs on to the last answer."""
    from ..stream.logs.following.follow import follow

    await follow(pipeline, path, reading, state)
    if stop is not None:
        await pipeline.until_answered()
        stop.set()
