"""Acknowledgements, each repeated until the server confirms it.

Those sent while a consumer elects its leader go nowhere. Left at that, answered messages would stay in the
stream for minutes, and a takeover would answer them again.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import count

import anyio
from nats.aio.msg import Msg

from ..pipeline.tasks import task_group
from .link import TROUBLE, Link

REPEAT_AFTER = 2.0


class Acks:
    def __init__(self, link: Link) -> None:
        self._client = link.client
        self._inbox, self._numbers = self._client.new_inbox(), count()
        self._unconfirmed: dict[str, str] = {}  # From the confirmation's subject to the acknowledgement's.
        self._confirmed = anyio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        inbox = await self._client.subscribe(f"{self._inbox}.*", cb=self._on_reply)
        try:
            async with task_group() as tasks:
                tasks.start_soon(self._repeat)
                yield
                tasks.cancel_scope.cancel()
        finally:
            with anyio.move_on_after(1, shield=True), suppress(*TROUBLE):
                await inbox.unsubscribe()

    async def send(self, subject: str) -> None:
        reply = f"{self._inbox}.{next(self._numbers)}"
        self._unconfirmed[reply] = subject
        await self._publish(subject, reply)

    def forget(self) -> None:
        """Their consumer is gone. The next delivers the messages again, to be acknowledged there."""
        self._unconfirmed.clear()
        self._confirmed.set()

    async def until_confirmed(self) -> None:
        while self._unconfirmed:
            self._confirmed = anyio.Event()
            await self._confirmed.wait()

    async def _on_reply(self, message: Msg) -> None:
        if not message.headers:  # Else it says that nobody was listening.
            self._unconfirmed.pop(message.subject, None)
            self._confirmed.set()

    async def _repeat(self) -> None:
        while True:
            earlier = list(self._unconfirmed)
            await anyio.sleep(REPEAT_AFTER)
            for reply in earlier:
                if subject := self._unconfirmed.get(reply):
                    await self._publish(subject, reply)

    async def _publish(self, subject: str, reply: str) -> None:
        with suppress(*TROUBLE):
            await self._client.publish(subject, reply=reply)
