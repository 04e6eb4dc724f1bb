"""A library user's pipeline in their own registry."""

import asyncio
import threading
from collections.abc import Iterable
from concurrent.futures import Future

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from ..stream.model import UsageError
from ..stream.pipeline.pipeline import Pipeline
from .families import families

_PATIENCE = 1.0


class PipelineCollector(Collector):
    """The metrics of one pipeline, for `registry.register`. Make it on the pipeline's event loop.

    Any thread may scrape it. The figures are read on the loop, between two steps of the pipeline, so they
    agree with each other.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        try:
            self._loop = asyncio.get_running_loop()
        except RuntimeError:
            raise UsageError("make the PipelineCollector on the event loop that runs the pipeline") from None
        self._thread = threading.get_ident()
        self._pipeline = pipeline

    def describe(self) -> Iterable[Metric]:
        return self._read_unsettled()

    def collect(self) -> Iterable[Metric]:
        if threading.get_ident() == self._thread or not self._loop.is_running():
            return self._read()
        scrape: Future[list[Metric]] = Future()
        try:
            self._loop.call_soon_threadsafe(lambda: scrape.set_result(self._read()))
            return scrape.result(_PATIENCE)
        except (TimeoutError, RuntimeError):  # The loop is blocked, perhaps on this very scrape, or closed.
            return self._read_unsettled()

    def _read(self) -> list[Metric]:
        return list(families({None: self._pipeline.stats}, self._pipeline.ready))

    def _read_unsettled(self) -> list[Metric]:
        """Safe in mid-step, as it leaves the policy alone: its figures are those of the last reading."""
        return list(families({None: self._pipeline.counters}, self._pipeline.ready))
