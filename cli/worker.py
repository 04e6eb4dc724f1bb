"""duecache worker."""

import logging
import os
import re
import socket
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal
from urllib.parse import parse_qsl

import anyio
import typer

from ..adapters import open_adapter
from ..stream.address import Address
from ..stream.engine.ledger import Summary
from ..stream.model import Capacity, UsageError, shown
from ..stream.pipeline.adapter import Adapter
from ..stream.pipeline.settings import Settings
from ..stream.policies import make_policy
from ..stream.urls import split_url
from .flags import Config, panel_flag
from .live import Metrics, Origin, OriginHeaders, allow_open_files, live_log, stop_signal, with_settings
from .options import Commands, Json
from .output import is_stdout, print_summary
from .sizes import size_in_bytes

logger = logging.getLogger("duecache")

_PARTITION, _WORKER = "{partition}", "{worker}"


_flag = partial(panel_flag, "Workers")


@with_settings
def worker(
    nats: Annotated[str, _flag("--nats", "URL", "nats://HOST:PORT[,HOST:PORT...]/NAME: which cache to run.")],
    settings: Settings,
    partitions: Annotated[int, _flag("--partitions", "N", "Fixed when the cache is first run.")] = 4,
    active: Annotated[
        int | None,
        _flag(
            "--active", "N", "How many workers own partitions; the rest stand by.", min=1, show_default="all"
        ),
    ] = None,
    name: Annotated[
        str | None, _flag("--name", "TEXT", "This worker's own name.", show_default="from the host's")
    ] = None,
    lease: Annotated[float, _flag("--lease", "SECONDS", "How long a worker may be silent.")] = 4.0,
    replicas: Annotated[
        int | None,
        _flag("--replicas", "N", "Copies of each stream.", min=1, max=5, show_default="3; 1 on one server"),
    ] = None,
    nats_storage: Annotated[
        str | None,
        _flag(
            "--nats-storage",
            "SIZE",
            "What the cache's streams may fill on a server.",
            show_default="up to 1GiB",
        ),
    ] = None,
    publish_commands: Annotated[
        bool, _flag("--publish-commands", None, "Publish the command log to NATS.")
    ] = False,
    adapter: Annotated[
        str,
        typer.Option(
            metavar="URL",
            help="memory://, dir:///PATH/{worker}/{partition} or redis://HOST/DB?namespace=p{partition}.",
        ),
    ] = "memory://",
    origin: Origin = None,
    origin_headers: OriginHeaders = None,
    default_within: Annotated[
        float, typer.Option(metavar="SECONDS", help="The slack of a record that gives no deadline.")
    ] = 0.0,
    weight_by: Annotated[
        Literal["one", "size"], typer.Option(help="The weight of a record that gives none.")
    ] = "one",
    metrics: Metrics = None,
    commands: Commands = None,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Run a share of one cache that is spread over NATS JetStream. --capacity is that of the whole cache."""
    from ..stream.cluster.link import NAME, Location
    from ..stream.cluster.term import Setup
    from ..stream.cluster.worker import Role, Worker

    settings = replace(settings, default_within=default_within, weight_by=weight_by)
    location = Location.parse(nats)
    own_cache = _WORKER in adapter
    if name is None:  # A cache of its own is found again only under the same name.
        host = re.sub(r"[^A-Za-z0-9_-]", "-", socket.gethostname())
        name = host[:64] if own_cache else f"{host[:50]}-{os.getpid()}"
    if not NAME.fullmatch(name):
        raise UsageError(f"--name is up to 64 letters, digits, _ and -, not {shown(name)}")
    storage = None if nats_storage is None else size_in_bytes("--nats-storage", nats_storage)
    role = Role(
        name=name, partitions=partitions, lease=lease, active=active, replicas=replicas, storage=storage
    )
    metrics_address = None if metrics is None else Address.from_host_port(metrics)

    def adapter_of(partition: int) -> Adapter:
        url = adapter.replace(_WORKER, role.name).replace(_PARTITION, str(partition))
        return open_adapter(url, origin, origin_headers=origin_headers or ())

    _check_template(adapter, partitions)
    adapter_of(0)  # So that a standby finds a mistake now, and not when it is needed.
    make_policy(settings.policy, Capacity.parse(settings.capacity), settings.seed, settings.rounding)
    allow_open_files()

    async def run() -> Summary:
        async with AsyncExitStack() as stack:
            stop = await stack.enter_async_context(stop_signal())
            log = await stack.enter_async_context(live_log(commands))
            setup = Setup(settings, adapter_of, role.name if own_cache else "", log, publish_commands)
            me = Worker(location, role, setup)
            if metrics_address is not None:
                from ..metrics.server import serve_metrics

                page = serve_metrics(metrics_address, lambda: me.stats, lambda: me.ready)
                logger.info("metrics on http://%s/", (await stack.enter_async_context(page)).host_port)
            await me.run(stop)
        return me.summary

    print_summary(anyio.run(run), as_json, stderr=is_stdout(commands))


def _check_template(url: str, partitions: int) -> None:
    """Refuse an adapter URL under which two owners could write to one place unawares."""
    for field in re.findall(r"\{[^{}]*\}", url):
        if field not in (_PARTITION, _WORKER):
            raise UsageError(
                f"--adapter has {shown(field)}, but only {_PARTITION} and {_WORKER} are filled in"
            )
    if re.search(r"\}\d*\{", url):
        raise UsageError(f"--adapter needs a separator, such as / or -, between {_WORKER} and {_PARTITION}")
    scheme = url.partition("://")[0].lower()
    if scheme == "memory" or "://" not in url:
        return
    if scheme in ("pagecache", "varnish"):
        raise UsageError(f"{scheme}:// cannot shut out an old owner: use dir:// or redis:// with workers")
    place, example = url, _PARTITION
    if scheme == "dir":
        place, example = os.path.normpath(url.partition("://")[2]), f"dir:///cache/{_WORKER}/{_PARTITION}"
        if _WORKER not in place:
            raise UsageError(f"a paused owner keeps its directory's lock, so each needs its own: {example}")
    elif scheme in ("redis", "rediss"):
        parts = split_url(url.replace(":" + _PARTITION, _PARTITION))
        query = dict(parse_qsl(parts.query))
        values = parts.netloc.rpartition("@")[2] + parts.path + query.get("prefix", "")
        place, example = values + query.get("namespace", ""), f"redis://HOST/0?namespace=p{_PARTITION}"
        if _WORKER in url and _WORKER not in values:
            raise UsageError(f"a partition's owners must share its namespace to fence each other: {example}")
    if partitions > 1 and _PARTITION not in place:
        raise UsageError(f"the partitions would share one cache: write --adapter with {example}")
