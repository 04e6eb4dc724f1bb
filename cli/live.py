"""What the commands that run in real time share: their flags, signals and the live command log."""

import logging
import os
import resource
import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from queue import Queue
from threading import Thread
from typing import Annotated, Any, cast

import anyio
import typer

from ..stream.model import MAX_WINDOWS, DuecacheError
from ..stream.pipeline.books import Log
from ..stream.pipeline.settings import Settings, secret_seed
from ..stream.pipeline.tasks import task_group
from .flags import flag_group
from .options import CapacityOption, MaxWindows, PolicyOption, Rounding
from .output import LogFile, open_log

logger = logging.getLogger("duecache")


def _one_a_line(context: typer.Context, option: typer.CallbackParam, values: list[str] | None) -> Any:
    """A variable's value would be split at every space, and a header has spaces in it."""
    source = context.get_parameter_source(str(option.name))
    if source is None or source.name != "ENVIRONMENT":
        return values
    return [line for line in os.environ[str(option.envvar)].splitlines() if line.strip()]


AdapterUrl = Annotated[
    str,
    typer.Option(
        "--adapter",
        metavar="URL",
        help="memory://, dir:///PATH, redis://HOST:PORT/DB, pagecache:// or varnish://HOST:PORT.",
    ),
]
Origin = Annotated[
    str | None,
    typer.Option(
        "--origin",
        metavar="URL",
        help="An http(s)://, s3://BUCKET/PREFIX or file:// base; a key is a path below it.",
    ),
]
OriginHeaders = Annotated[
    list[str] | None,
    typer.Option(
        "--origin-header",
        metavar="'NAME: VALUE'",
        help="Send this with every request to the origin; repeatable.",
        callback=_one_a_line,
        show_default=False,
    ),
]
Metrics = Annotated[
    str | None,
    typer.Option(
        "--metrics", metavar="HOST:PORT", help="Serve /metrics, /healthz, /readyz and a status page."
    ),
]


def _timing(help: str, metavar: str = "SECONDS", default: bool | str = True) -> Any:
    return typer.Option(help=help, metavar=metavar, show_default=default, rich_help_panel="Timing")


def _settings(
    capacity: CapacityOption,
    policy: PolicyOption = Settings.policy,
    seed: Annotated[
        int | None,
        typer.Option(
            "--seed", metavar="N", help="The policy's seed.", show_default="a secret, which is logged"
        ),
    ] = None,
    rounding: Rounding = Settings.rounding,
    max_windows: MaxWindows = MAX_WINDOWS,
    wait: Annotated[
        str, _timing("Whether a miss waits although the cache has room to spare.", "if-it-pays|always")
    ] = Settings.wait,
    tick: Annotated[float, _timing("How often deadlines are looked at.")] = Settings.tick,
    hold: Annotated[
        float | None, _timing("How long a served key is safe from eviction.", default="0.25; 0 for memory://")
    ] = None,
    headroom: Annotated[
        float | None,
        _timing("Capacity set aside for loads in flight and held keys.", "SHARE", "0.05; 0 for memory://"),
    ] = None,
    concurrency: Annotated[int, _timing("Loads in flight at once.", "N")] = Settings.concurrency,
    timeout: Annotated[float, _timing("The longest silence of an adapter call.")] = Settings.timeout,
    ttl: Annotated[float | None, _timing("An object expires this long after its load.")] = None,
    stale_if_error: Annotated[
        float, _timing("How long after it expires a copy is served if the origin fails.")
    ] = Settings.stale_if_error,
    negative_ttl: Annotated[float, _timing("How long a missing key is remembered.")] = Settings.negative_ttl,
    min_free: Annotated[
        str, typer.Option("--min-free", metavar="SIZE", help="Evict to keep this much of the disk free.")
    ] = "0",
    batch: Annotated[
        int, _timing("Keys in one call, with an adapter that loads many.", "N")
    ] = Settings.batch,
    rescan: Annotated[float, _timing("How often to look for objects that came or went.")] = Settings.rescan,
    drain: Annotated[float, _timing("How long a stop goes on loading for those who wait.")] = Settings.drain,
) -> Settings:
    return Settings(
        capacity,
        policy=policy,
        seed=secret_seed() if seed is None else seed,
        rounding=rounding,
        max_windows=max_windows,
        tick=tick,
        hold=hold,
        headroom=headroom,
        concurrency=concurrency,
        timeout=timeout,
        ttl=ttl,
        rescan=rescan,
        drain=drain,
        wait=cast(Any, wait),  # Settings checks it.
        batch=batch,
        min_free=min_free,
        stale_if_error=stale_if_error,
        negative_ttl=negative_ttl,
    )


with_settings = flag_group("settings", _settings)


def allow_open_files() -> None:
    """The usual soft limit, 1,024, is far below the limit on connections."""
    with suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


@asynccontextmanager
async def stop_signal() -> AsyncIterator[anyio.Event]:
    """An event that SIGINT or SIGTERM sets. A second signal cancels the block."""
    asked = anyio.Event()
    with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with task_group() as tasks:

            async def watch() -> None:
                await anext(signals)
                asked.set()
                await anext(signals)
                tasks.cancel_scope.cancel()

            tasks.start_soon(watch)
            yield asked
            tasks.cancel_scope.cancel()


@asynccontextmanager
async def live_log(path: Path | None, source: str | None = None) -> AsyncIterator[Log | None]:
    """A command log that a thread writes, so that a slow disk delays no answer until its queue is full."""
    if path is None:
        yield None
        return
    with open_log(path, source=source) as file:
        lines: list[bytes] = []
        chunks: Queue[bytes | None] = Queue(maxsize=256)
        writer = Thread(target=_write_chunks, args=(file, chunks), daemon=True)
        writer.start()

        def hand_over() -> None:
            if lines:
                chunks.put(b"".join(lines))
                lines.clear()

        async def hand_over_often() -> None:
            while True:
                await anyio.sleep(0.02)
                hand_over()

        try:
            async with task_group() as tasks:
                tasks.start_soon(hand_over_often)
                yield lambda record: lines.append(file.encode(record))
                tasks.cancel_scope.cancel()
        finally:
            hand_over()
            chunks.put(None)
            writer.join()


def _write_chunks(file: LogFile, chunks: "Queue[bytes | None]") -> None:
    failing = False
    while (chunk := chunks.get()) is not None:
        try:
            file.write(chunk)
            file.flush()
            failing = False
        except (DuecacheError, BrokenPipeError) as error:
            if not failing:
                logger.error("%s; the command log has a gap, and the cache carries on", error)
            failing = True
