"""The metrics port of a command that runs one pipeline, with the estimates that are made beside it."""

import logging
import os
import pickle
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Annotated, Any

import anyio
import typer

from ..stream.address import Address
from ..stream.model import Capacity
from ..stream.pipeline.pipeline import Pipeline
from ..stream.pipeline.tasks import task_group
from .flags import flag_group
from .live import Metrics

logger = logging.getLogger("duecache")


async def recent_bound(requests: list[dict[str, Any]], capacity: Capacity) -> float:
    """In a process of its own, since a thread would run only in the gaps that a busy event loop leaves."""
    done = await anyio.run_process(
        [sys.executable, "-P", "-m", f"{__package__}.bound"],
        input=pickle.dumps((str(capacity), requests)),
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        check=False,
    )
    if done.returncode:
        last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(last_words or f"its process ended with status {done.returncode}")
    return float(done.stdout.split()[-1])


@dataclass(frozen=True)
class Monitoring:
    address: Address | None
    what_if: bool
    optimum: bool

    @asynccontextmanager
    async def serve(self, pipeline: Pipeline, ready: Callable[[], bool]) -> AsyncIterator[None]:
        """Enter this before the pipeline, so that probes are answered during a long start."""
        if self.address is None:
            yield
            return
        from ..metrics.estimator import Estimator
        from ..metrics.server import serve_metrics

        bound = recent_bound if self.optimum else None
        estimator = Estimator(
            pipeline.settings, pipeline.budget, pipeline.counters, what_if=self.what_if, bound=bound
        )
        page = serve_metrics(self.address, lambda: {None: pipeline.stats}, ready, estimator.estimates)
        async with page as address, task_group() as tasks:
            logger.info("metrics on http://%s/", address.host_port)
            if self.what_if or self.optimum:
                pipeline.observe(estimator)
                tasks.start_soon(estimator.run)
            yield
            tasks.cancel_scope.cancel()


def _monitoring(
    metrics: Metrics = None,
    what_if: Annotated[
        bool,
        typer.Option("--what-if/--no-what-if", help="With --metrics, estimate the cost at other capacities."),
    ] = True,
    optimum: Annotated[
        bool,
        typer.Option(
            "--optimum/--no-optimum", help="With --metrics, estimate the cost over the lower bound."
        ),
    ] = True,
) -> Monitoring:
    return Monitoring(None if metrics is None else Address.from_host_port(metrics), what_if, optimum)


with_monitoring = flag_group("monitoring", _monitoring)
