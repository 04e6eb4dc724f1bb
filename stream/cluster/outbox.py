"""What an owner has to tell NATS, in the order that makes a crash harmless at any point.

Each round stores the notes and the commands, then the answers, and only then acknowledges the messages that
those answers complete. Whatever gathers during one round goes out in the next, so batches grow with the load.
"""

from collections import defaultdict
from collections.abc import Iterator

import anyio
from nats.js.errors import APIError

from ..pipeline.tasks import task_group
from .feed import Delivery, Feed
from .layout import Layout
from .link import Link
from .notes import Notes

_BATCH_BYTES = 256 << 10
_MAX_UNSENT_BYTES = 8 << 20


class Outbox:
    def __init__(self, link: Link, layout: Layout, partition: int, feed: Feed, notes: Notes) -> None:
        self._link, self._layout, self._feed, self._notes = link, layout, feed, notes
        self._command_subject = layout.subject("command", partition)
        self._commands: list[bytes] = []
        self._answers: defaultdict[tuple[str, bool], list[bytes]] = defaultdict(list)
        self._finished: list[Delivery] = []
        self._unsent = 0
        self._news = anyio.Event()
        self._sent = anyio.Event()
        self._busy = False

    def command(self, line: bytes) -> None:
        self._commands.append(line)
        self._unsent += len(line)
        self._news.set()

    def answer(self, sender: str, data: bytes) -> None:
        self._answers[sender, data.startswith(b"{")].append(data)  # A message has one encoding.
        self._unsent += len(data)
        self._news.set()

    def finish(self, delivery: Delivery) -> None:
        self._finished.append(delivery)
        self._news.set()

    async def keep_pace(self) -> None:
        while self._unsent > _MAX_UNSENT_BYTES:
            await self._sent.wait()

    async def until_empty(self) -> None:
        while self._busy or self._news.is_set():
            await self._sent.wait()

    async def run(self) -> None:
        while True:
            await self._news.wait()
            commands, answers, finished = self._commands, self._answers, self._finished
            self._commands, self._answers, self._finished = [], defaultdict(list), []
            self._news, self._unsent, self._busy = anyio.Event(), 0, True
            await self._notes.save()
            await self._store(self._command_subject, commands)
            async with task_group() as tasks:
                for (sender, _), pieces in answers.items():
                    tasks.start_soon(self._store, self._layout.subject("answer", sender), pieces)
            for delivery in finished:
                await self._feed.ack(delivery)
            self._busy = False
            self._sent.set()
            self._sent = anyio.Event()

    async def _store(self, subject: str, pieces: list[bytes]) -> None:
        for batch in _batches(pieces, min(_BATCH_BYTES, self._link.max_bytes, self._layout.batch_bytes)):
            while True:
                try:
                    await self._link.store(subject, batch)
                    break
                except APIError as error:  # The requests stay where they are.
                    self._link.warn(f"cannot publish to {subject}", error)
                    await anyio.sleep(1)


def _batches(pieces: list[bytes], limit: int) -> Iterator[bytes]:
    start = size = 0
    for end, piece in enumerate(pieces):
        if size and size + len(piece) > limit:
            yield b"".join(pieces[start:end])
            start, size = end, 0
        size += len(piece)
    if size:
        yield b"".join(pieces[start:])
