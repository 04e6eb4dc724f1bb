"""One worker's time as the owner of one partition."""

import logging
from collections.abc import Callable
from contextlib import AsyncExitStack
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import anyio
import anyio.lowlevel
import orjson
from nats.js.kv import KeyValue

from ..engine.ledger import Summary
from ..model import Capacity, shown
from ..pipeline.adapter import Adapter, AdapterError, FencedError, with_defaults
from ..pipeline.books import Log
from ..pipeline.messages import Message
from ..pipeline.pipeline import Pipeline
from ..pipeline.settings import Settings
from ..pipeline.tasks import task_group
from .feed import Deposed, Feed
from .intake import Intake
from .layout import Layout
from .link import Link
from .notes import Notes
from .outbox import Outbox

logger = logging.getLogger("duecache")

_LAST_ANSWERS = 2.0  # Seconds for storing them, at a handover.
_MAX_FRESH = 63  # A cache that is forgotten is emptied once more than it need be.


@dataclass(frozen=True)
class Setup:
    """How a worker runs a partition. `settings` has the capacity of all the partitions together."""

    settings: Settings
    adapter: Callable[[int], Adapter]
    cache: str
    """Equal among workers whose adapters reach the same copies, and only among those."""
    log: Log | None = None
    publish_commands: bool = False


def share_of(capacity: Capacity, partition: int, partitions: int) -> Capacity:
    share, extra = divmod(capacity.limit, partitions)
    return Capacity(share + (partition < extra), capacity.in_bytes)


class Term:
    def __init__(
        self, link: Link, layout: Layout, state: KeyValue, setup: Setup, partition: int, fence: int
    ) -> None:
        self.fence = fence
        self.pipeline: Pipeline | None = None
        self.summary = Summary()
        """Set when the term ends."""
        self.fenced: FencedError | None = None
        self.ended = False
        self._layout, self._setup, self._partition = layout, setup, partition
        self._feed = Feed(link, layout.requests(partition), fence)
        self._notes = Notes(link, state, partition, fence, layout.notes_bytes)
        self._outbox = Outbox(link, layout, partition, self._feed, self._notes)
        self._intake: Intake | None = None
        self._whole, self._taking = anyio.CancelScope(), anyio.CancelScope()

    def hand_over(self) -> None:
        """Take no more messages, finish the loads in flight, and leave the rest to the next owner."""
        (self._whole if self._intake is None else self._taking).cancel()

    def abandon(self) -> None:
        self._whole.cancel()

    async def run(self) -> None:
        try:
            with self._whole:
                await self._notes.take_over()
                async with AsyncExitStack() as stack:
                    pipeline, adapter = await self._open(stack)
                    try:
                        await self._serve(pipeline, adapter)
                    finally:
                        self.summary = copy(pipeline.stats.summary)  # Before it fails those who wait.
                    self._whole.cancel()  # A plain exit would load for everyone who waits.
                    await anyio.lowlevel.checkpoint()
        except* Deposed:
            pass
        except* FencedError as fenced:
            self.fenced = FencedError(str(fenced.exceptions[0]))
        finally:
            self.ended = True

    async def _open(self, stack: AsyncExitStack) -> tuple[Pipeline, Adapter]:
        setup = self._setup
        capacity = share_of(Capacity.parse(setup.settings.capacity), self._partition, self._layout.partitions)
        settings = replace(setup.settings, capacity=capacity)
        log = self._log if setup.log or setup.publish_commands else None
        give_up = anyio.current_time() + settings.timeout
        while True:
            adapter = with_defaults(setup.adapter(self._partition))
            self.pipeline = Pipeline(settings, adapter, log=log, fence=self.fence)
            try:
                return await stack.enter_async_context(self.pipeline), adapter
            except AdapterError as error:
                if not error.retry or anyio.current_time() > give_up:
                    raise
                logger.warning("partition %d: %s; trying again", self._partition, error)
            await anyio.sleep(1)

    async def _serve(self, pipeline: Pipeline, adapter: Adapter) -> None:
        await self._discard_if_stale(pipeline, adapter)
        async with task_group() as tasks, self._feed.subscribed():
            tasks.start_soon(self._outbox.run)
            pins = pipeline.sender(f"the pins of partition {self._partition}", self._pinned_again)
            for key, size in list(self._notes.pins.items()):
                pins.take({"op": "pin", "key": key, "size": size if size > 1 else None, "id": key})
            self._intake = intake = Intake(
                pipeline, self._layout, self._partition, self._setup.cache, self._outbox, self._notes
            )
            logger.info("took partition %d (fence %d)", self._partition, self.fence)
            with self._taking:
                while True:
                    await intake.take(await self._feed.next())
            with anyio.move_on_after(pipeline.settings.drain):
                while pipeline.stats.loading:
                    await anyio.sleep(pipeline.settings.tick)
            with anyio.move_on_after(_LAST_ANSWERS):
                await self._outbox.until_empty()
                await self._feed.acks.until_confirmed()
            tasks.cancel_scope.cancel()

    async def _discard_if_stale(self, pipeline: Pipeline, adapter: Adapter) -> None:
        """A cache of this worker's own has missed whatever was invalidated under other owners."""
        fresh, cache = self._notes.fresh, self._setup.cache
        if fresh is None or cache in fresh:
            return
        listing = adapter.resident()
        keys = [] if listing is None else [stored.key async for stored in listing]
        if keys:
            logger.info("partition %d: discarding %d objects that may be stale", self._partition, len(keys))

        async def discard() -> None:
            while keys:
                await pipeline.invalidate(keys.pop())

        async with task_group() as tasks:
            for _ in range(pipeline.settings.concurrency):
                tasks.start_soon(discard)
        self._notes.set_fresh([*fresh[-_MAX_FRESH:], cache])
        await self._notes.save()

    def _pinned_again(self, answer: Message) -> None:
        """A pin whose load fails stays in the notes, for the next owner to try."""
        if answer["op"] == "error" and self.pipeline is not None and self.pipeline.ready:
            logger.warning("cannot pin %s again: %s", shown(answer["id"]), answer["reason"])

    def _log(self, command: dict[str, Any]) -> None:
        if "id" in command:
            if self._intake is None or self.pipeline is None or not self.pipeline.ready:
                return  # Not an answer: the next owner will give that.
            command["id"] = self._intake.id_of(command["id"])
        command |= {"partition": self._partition, "fence": self.fence}
        if self._setup.log is not None:
            self._setup.log(command)
        if self._setup.publish_commands:
            self._outbox.command(orjson.dumps(command, option=orjson.OPT_APPEND_NEWLINE))
