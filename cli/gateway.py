"""The flags of `serve --gateway`, and what the gateway needs from the adapters."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

from ..adapters.origins.file import OriginFile, path_of
from ..adapters.origins.registry import open_origin
from ..adapters.settings import local_path
from ..adapters.tasks import in_thread
from ..stream.address import Address
from ..stream.model import UsageError
from ..stream.pipeline.adapter import Load
from ..stream.pipeline.pipeline import Pipeline
from ..stream.pipeline.settings import Settings
from ..stream.urls import Headers
from ..video.gateway.options import Options
from .flags import flag_group, panel_flag
from .sizes import size_in_bytes

# A video cache holds thousands of segments, and few of them are in flight or held at any moment.
_HEADROOM = 0.01


def video_defaults(settings: Settings, *, weight_given: bool) -> Settings:
    """Video is paid for by the byte."""
    return replace(
        settings,
        weight_by=settings.weight_by if weight_given else "size",
        headroom=_HEADROOM if settings.headroom is None else settings.headroom,
    )


@dataclass(frozen=True)
class Gateway:
    address: Address
    options: Options

    def check(self, adapter: str, origin: str | None) -> None:
        if not adapter.lower().startswith("dir://") or origin is None:
            raise UsageError("--gateway sends files: give --adapter dir:///PATH and --origin URL")

    def serve(
        self, pipeline: Pipeline, origin: str, headers: Headers = ()
    ) -> AbstractAsyncContextManager[Address]:
        from ..adapters.origins.http import HttpOrigin  # aiohttp is slow to import.
        from ..video.gateway.server import serve_gateway

        opened = open_origin(origin, headers)
        source = opened.base if isinstance(opened, HttpOrigin) else partial(_open_file, local_path(origin))
        return serve_gateway(pipeline, self.address, source, self.options)


@asynccontextmanager
async def _open_file(root: str, target: str) -> AsyncIterator[tuple[int, Mapping[str, str]]]:
    with OriginFile(root, path_of(Load(target, target=target))) as file:
        await in_thread(file.open)
        yield file.descriptor, file.headers()


_flag = partial(panel_flag, "Video gateway")


def _gateway(
    gateway_address: Annotated[
        str | None, _flag("--gateway", "HOST:PORT", "Answer players' HTTP requests, alone or behind nginx.")
    ] = None,
    max_wait: Annotated[
        float, _flag("--max-wait", "SECONDS", "The longest that a miss is held for others to join it.")
    ] = Options.max_wait,
    min_buffer: Annotated[
        float, _flag("--min-buffer", "SECONDS", "A viewer with no more buffered than this is never held.")
    ] = Options.min_buffer,
    prefetch: Annotated[
        bool, _flag("--prefetch/--no-prefetch", None, "Whether a player's next-object hint may cause a load.")
    ] = Options.prefetch,
    series_pattern: Annotated[
        str | None,
        _flag("--series-pattern", "REGEX", "Finds a segment's number in its path, as the group (?P<index>)."),
    ] = None,
    ignore_arg: Annotated[
        list[str] | None,
        _flag("--ignore-arg", "NAME", "Leave this query argument out of the key; repeatable."),
    ] = None,
    max_segment: Annotated[
        str | None,
        _flag(
            "--max-segment",
            "SIZE",
            "A larger object is passed on, and not kept.",
            show_default="an eighth of the capacity, from 4MiB to 32MiB",
        ),
    ] = None,
) -> Gateway | None:
    options = Options(
        max_wait=max_wait,
        min_buffer=min_buffer,
        prefetch=prefetch,
        series_pattern=series_pattern,
        ignore_args=frozenset(ignore_arg or ()),
        max_segment=None if max_segment is None else size_in_bytes("--max-segment", max_segment),
    )
    if gateway_address is not None:
        return Gateway(Address.from_host_port(gateway_address), options)
    if options != Options():
        raise UsageError("the video gateway's flags need --gateway HOST:PORT")
    return None


with_gateway = flag_group("gateway", _gateway)
