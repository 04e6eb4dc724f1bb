"""The async client, through NATS. It sends each message until a stream has it, and reads each answer once."""

import time
from collections import OrderedDict, defaultdict, deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from math import inf
from secrets import token_hex
from typing import Any, NamedTuple

import anyio
import msgpack
from anyio.abc import TaskGroup
from nats.aio.msg import Msg
from nats.js.errors import APIError

from ..model import DuecacheError, UsageError
from ..pipeline.requester import UNREACHABLE, AnswerError, Requester
from ..pipeline.tasks import task_group
from .layout import Layout, partition_of, read_layout
from .link import PATIENCE, TROUBLE, Link, Location, explain, open_link

_BATCH_RECORDS, _BATCH_BYTES = 512, 128 << 10
_MAX_UNSENT = 1_000_000
_RELEASABLE = 65_536  # The latest answers whose partition is remembered. An older hold runs its course.
_LAST = -2  # The urgency of a `cancel`, which must not overtake its request.


class _Record(NamedTuple):
    op: str | None
    urgency: int
    call_id: int | None
    data: bytes


@asynccontextmanager
async def connect_nats(location: Location, timeout: float | None) -> AsyncIterator[Requester]:
    async with open_link(location) as link, task_group() as tasks:
        if (layout := await read_layout(link)) is None:
            raise UsageError(f"there is no cache at {link}: start `duecache worker` there first")
        client = _NatsClient(link, layout, tasks, timeout)
        await link.client.subscribe(layout.subject("echo", client.sender), cb=client.on_echo)
        tasks.start_soon(client.watch)
        try:
            yield client
        finally:
            client.lose("the client is closed")
            with anyio.move_on_after(1):  # for a last `release` or `cancel`
                await client.until_sent()
            tasks.cancel_scope.cancel()


class _NatsClient(Requester):
    def __init__(self, link: Link, layout: Layout, tasks: TaskGroup, timeout: float | None) -> None:
        super().__init__()
        self.sender = token_hex(12)
        self._link, self._layout, self._tasks, self._timeout = link, layout, tasks, timeout
        self._queues: dict[int, deque[_Record]] = {}  # Only those that a task is sending from.
        self._unsent = 0
        self._progress = anyio.Event()
        self._sent_to: dict[int, int] = {}
        self._served_by: OrderedDict[int, int] = OrderedDict()
        self._read_to = 0  # Every answer up to this sequence number has been read.
        self._gap = anyio.Event()
        self._heard = False
        self._lost: str | None = None

    async def _call(self, message: dict[str, Any]) -> dict[str, Any]:
        """A key lives wherever its requests' series led, so a bare key or a prefix goes everywhere."""
        if "op" not in message or "series" in message:
            return await super()._call(message)
        answers: list[dict[str, Any]] = []
        errors: list[AnswerError] = []

        async def call(partition: int) -> None:
            try:
                answers.append(await Requester._call(self, {**message, "partition": partition}))
            except AnswerError as error:
                errors.append(error)

        async with task_group() as tasks:
            for partition in range(self._layout.partitions):
                tasks.start_soon(call, partition)
        if errors:
            raise errors[0]
        return {**answers[0], "removed": sum(answer.get("removed", 0) for answer in answers)}

    async def _send(self, message: dict[str, Any]) -> None:
        if self._lost is not None:
            raise AnswerError(self._lost, UNREACHABLE)
        if self._unsent >= _MAX_UNSENT:
            raise AnswerError(f"unsent records are over the limit of {_MAX_UNSENT}", "overloaded")
        op, call_id = message.get("op"), message["id"]
        if op == "release":
            if (partition := self._served_by.pop(call_id, None)) is not None:
                self._queue(partition, _Record(None, 0, None, msgpack.packb(message)))
            return
        if (partition := message.pop("partition", None)) is None:
            partition = partition_of(message.get("series", message["key"]), self._layout.partitions)
        data, limit = msgpack.packb(message), self._link.max_bytes
        if len(data) > limit:
            raise AnswerError(f"the record is longer than the limit of {limit} bytes", "bad_record")
        if op is None:
            self._sent_to[call_id] = partition
        self._queue(partition, _Record(op, _urgency(message), call_id, data))

    def _withdraw(self, call_id: int) -> None:
        partition = self._sent_to.pop(call_id, self._served_by.pop(call_id, None))
        if partition is not None and self._lost is None:
            self._queue(partition, _Record(None, _LAST, None, msgpack.packb({"op": "cancel", "id": call_id})))

    def _queue(self, partition: int, record: _Record) -> None:
        if partition not in self._queues:
            self._queues[partition] = deque()
            self._tasks.start_soon(self._send_queue, partition)
        self._queues[partition].append(record)
        self._unsent += 1

    async def _send_queue(self, partition: int) -> None:
        """One round at a time, of one kind, so that nothing overtakes an invalidation, a pin or an unpin."""
        queue, subject = self._queues[partition], self._layout.subject("request", partition, self.sender)
        limit = min(_BATCH_BYTES, self._link.max_bytes)
        while queue:
            # A takeover repeats whole messages, so a record travels only with those due at about its time.
            batches: defaultdict[int, list[_Record]] = defaultdict(list)
            op, taken, size = queue[0].op, 0, 0
            while queue and queue[0].op == op and taken < _BATCH_RECORDS:
                if (size := size + len(queue[0].data)) > limit and taken:
                    break
                batches[queue[0].urgency].append(queue.popleft())
                taken += 1
            cancels = batches.pop(_LAST, None)
            async with task_group() as tasks:
                for batch in batches.values():
                    tasks.start_soon(self._store, subject, batch, queue)
            if cancels:
                await self._store(subject, cancels, queue)
            self._unsent -= taken
            self._progress.set()
            self._progress = anyio.Event()
        del self._queues[partition]

    async def _store(self, subject: str, batch: list[_Record], queue: deque[_Record]) -> None:
        try:
            await self._link.store(
                subject, b"".join(record.data for record in batch), self._timeout or PATIENCE
            )
        except (DuecacheError, APIError) as error:
            code = "overloaded" if isinstance(error, APIError) else UNREACHABLE
            if isinstance(error, DuecacheError):  # Those behind it would each wait as long again.
                batch = [*batch, *queue]
                self._unsent -= len(queue)
                queue.clear()
            refusal = AnswerError(f"NATS did not take it: {explain(error)}", code)
            self._fail((record.call_id for record in batch), refusal)

    async def until_sent(self) -> None:
        while self._unsent:
            await self._progress.wait()

    async def on_echo(self, message: Msg) -> None:
        """The answers stream repeats what it stores, with the number of this sender's message before."""
        headers = message.headers or {}
        if int(headers.get("Nats-Last-Sequence", 0)) <= self._read_to:
            self._read_to = max(self._read_to, int(headers.get("Nats-Sequence", 0)))
        else:
            self._gap.set()
        self._read(message.data)

    async def watch(self) -> None:
        """Fetch whatever was echoed while a connection was down, and end the calls that nobody can answer."""
        link, layout = self._link, self._layout
        stream, subject = layout.stream("answers"), layout.subject("answer", self.sender)
        alive_at = anyio.current_time()
        while True:
            with anyio.move_on_after(1):
                await self._gap.wait()
            self._gap = anyio.Event()
            try:
                link.check_open()
            except DuecacheError as error:
                self.lose(str(error))
                return
            why, asked_at = f"JetStream at {link} has not answered", anyio.current_time()
            with suppress(*TROUBLE):
                while self._calls and (missed := await link.next_message(stream, subject, self._read_to)):
                    self._read_to = max(self._read_to, missed.sequence)
                    self._read(missed.data)
                if self._calls and not self._heard:
                    leases = await link.api(f"STREAM.INFO.KV_{layout.workers}")
                    why, self._heard = f"{link} has had no worker", leases["state"]["messages"] > 0
            if self._heard or not self._calls:
                alive_at, self._heard = anyio.current_time(), False
            elif self._timeout and asked_at > alive_at + self._timeout:
                self._give_up(f"{why} for {self._timeout:g} s")

    def _read(self, data: bytes) -> None:
        self._heard = True
        answers = msgpack.Unpacker()
        answers.feed(data)
        for answer in answers:
            self._receive(answer)

    def _receive(self, answer: dict[str, Any]) -> None:
        partition = self._sent_to.pop(answer["id"], None)
        if partition is not None and answer["op"] == "serve":
            self._served_by[answer["id"]] = partition
            if len(self._served_by) > _RELEASABLE:
                self._served_by.popitem(last=False)
        super()._receive(answer)  # It ignores a second answer to one call.

    def lose(self, why: str) -> None:
        self._give_up(why)
        self._lost = self._lost or why

    def _give_up(self, why: str) -> None:
        for call_id in self._calls:
            self._withdraw(call_id)
        self._fail(self._calls, AnswerError(why, UNREACHABLE))


def _urgency(message: dict[str, Any]) -> int:
    """Equal for requests whose slack is below a second, or within a factor of two."""
    slack = message.get("within", inf if "delay" in message else 0)
    if "deadline" in message:
        slack = message["deadline"] - time.time()
    return -1 if slack == inf else int(max(slack, 0)).bit_length()
