"""duecache steer."""

import gc
import logging
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import anyio
import typer

from ..stream.address import Address
from ..stream.model import Capacity, UsageError, shown
from ..stream.pipeline.settings import Settings
from ..stream.pipeline.stats import Stats
from ..stream.sockets.server import listen
from ..stream.urls import redacted, split_url
from ..video.steering.config import example
from ..video.steering.options import Options
from .access import Sockets, with_sockets
from .flags import Config, flag_group, is_given, panel_flag, without_flags
from .live import allow_open_files, live_log, stop_signal, with_settings
from .monitoring import Monitoring, with_monitoring
from .options import Commands, Json
from .output import is_stdout, print_summary

logger = logging.getLogger("duecache")

_HEADROOM = 0.005
_CONCURRENCY = 128

_flag = partial(panel_flag, "nginx")
_example_flag = partial(panel_flag, "An example for nginx")


def _options(
    cache_dir: Annotated[Path, _flag("--cache-dir", "DIR", "nginx's proxy_cache_path.", readable=False)],
    feed: Annotated[str, _flag("--feed", "udp://HOST:PORT", "Where nginx sends its access log.")],
    nginx: Annotated[str, _flag("--nginx", "http://HOST:PORT", "Where loads are asked for.")],
    read_ahead: Annotated[
        int, _flag("--read-ahead", "N", "Load this many segments ahead of each viewer.", min=0, max=64)
    ] = 0,
    observe: Annotated[
        bool, _flag("--observe", None, "Change nothing, and show what steering would save.")
    ] = False,
    series_pattern: Annotated[
        str | None,
        _flag("--series-pattern", "REGEX", "Finds a segment's number in its path, as the group (?P<index>)."),
    ] = None,
) -> Options:
    if not feed.startswith("udp://"):
        raise UsageError(f"--feed must be udp://HOST:PORT, not {shown(feed)}")
    lines = Address.from_host_port(feed.removeprefix("udp://").removesuffix("/"))
    if not lines.port:
        raise UsageError("--feed needs a port that nginx can be told, not 0")
    parts = split_url(nginx)
    secure, more = parts.scheme == "https", parts.path.strip("/") or parts.query or "@" in parts.netloc
    if parts.scheme not in ("http", "https") or not parts.hostname or more:
        raise UsageError(f"--nginx must be http://HOST:PORT and no more, not {shown(redacted(nginx))}")
    return Options(
        cache_dir=cache_dir,
        feed=lines,
        nginx=Address(parts.hostname, parts.port or (443 if secure else 80), tls=secure),
        read_ahead=read_ahead,
        observe=observe,
        series_pattern=series_pattern,
    )


@without_flags("ttl", "stale_if_error", "negative_ttl", "min_free", "batch")  # These are nginx's business.
@with_monitoring
@with_sockets
@with_settings
@flag_group("options", _options)
def steer(
    context: typer.Context,
    options: Options,
    settings: Settings,
    sockets: Sockets,
    monitoring: Monitoring,
    print_config: Annotated[
        bool, _example_flag("--print-config", None, "Print a whole example for the http block, and exit.")
    ] = False,
    origin: Annotated[str | None, _example_flag("--origin", "URL", "What it fetches from.")] = None,
    slice_size: Annotated[
        str | None, _example_flag("--slice", "SIZE", "It stores files in slices of this size, such as 1MiB.")
    ] = None,
    commands: Commands = None,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Decide what nginx's own cache keeps, until SIGINT or SIGTERM. nginx goes on fetching and serving."""
    capacity = Capacity.parse(settings.capacity)
    if not capacity.in_bytes:
        raise UsageError(f"--capacity is disk space here: give it a unit, as in {capacity.limit}GiB")
    if print_config:
        if origin is None:
            raise UsageError("--print-config needs --origin URL")
        print(example(options, capacity.limit, origin, _bytes(slice_size)), end="")
        return
    if not (options.feed.is_local() or context.params["allow_anyone"]):
        raise UsageError("other machines could send to that --feed: use loopback, or give --allow-anyone")
    if options.observe and options.read_ahead:
        logger.warning("--observe loads nothing, so --read-ahead is not applied")
    # Of the loads, only ours ask for room and for a turn.
    ours = {"headroom": _HEADROOM if options.read_ahead else 0.0, "concurrency": _CONCURRENCY}
    defaults: dict[str, Any] = {name: value for name, value in ours.items() if not is_given(context, name)}
    settings = replace(settings, weight_by="size", **defaults)
    allow_open_files()

    from ..video.steering.clients import Clients  # aiohttp is slow to import.
    from ..video.steering.steerer import Steerer

    async def run() -> Stats:
        async with AsyncExitStack() as stack:
            stop = await stack.enter_async_context(stop_signal())
            steerer = Steerer(settings, options, await stack.enter_async_context(live_log(commands)))
            pipeline, started = steerer.pipeline, anyio.Event()
            page = monitoring.serve(pipeline, lambda: started.is_set() and pipeline.ready)
            await stack.enter_async_context(page)
            await stack.enter_async_context(steerer.running())
            listening = listen(pipeline, sockets.addresses, sockets.access, sender=Clients(steerer).sender)
            for address in await stack.enter_async_context(listening):
                logger.info("listening on %s", address)
            role = "observing" if options.observe else "steering"
            logger.info("%s %s, by the log at udp://%s", role, options.cache_dir, options.feed.host_port)
            started.set()
            gc.freeze()  # Else each full collection walks every module and every file that was taken over.
            await stop.wait()
            logger.info("stopping")
            await pipeline.stop()
        return pipeline.stats

    stats = anyio.run(run)
    if options.observe and (figures := stats.steering):
        fetched, steered = f"{figures.origin_bytes:,}", f"{figures.would_fetch_bytes:,}"
        logger.info("nginx fetched %s bytes; steered, it would have fetched %s", fetched, steered)
    print_summary(stats.summary, as_json, stderr=is_stdout(commands))


def _bytes(size: str | None) -> int | None:
    """As --capacity takes a size, or as nginx does: 1m is 1MiB."""
    if size is None:
        return None
    try:
        return Capacity.parse(size + "iB" if size[-1:].lower() in ("k", "m", "g") else size).limit
    except UsageError:
        raise UsageError(f"--slice must be a size such as 1MiB or 512k, not {shown(size)}") from None
