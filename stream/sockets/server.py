"""TCP, TLS and Unix listeners."""

import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count

import anyio
from anyio.abc import ByteStream, SocketAttribute, SocketListener, TaskGroup
from anyio.streams.tls import TLSStream

from ..address import Address
from ..model import UsageError
from ..pipeline.pipeline import Pipeline
from ..pipeline.tasks import task_group
from .connection import GONE, PATIENCE, Connection, NewInbox

logger = logging.getLogger("duecache")

MAX_CONNECTIONS = 10_000
MAX_UNSENT = 16 << 20
_FLUSH_SECONDS = 3.0


@dataclass(frozen=True, kw_only=True)
class Access:
    token: str | None = None
    tls: ssl.SSLContext | None = None
    """Used on every TCP listener."""
    max_connections: int = MAX_CONNECTIONS
    max_unsent: int = MAX_UNSENT


@asynccontextmanager
async def listen(
    pipeline: Pipeline, addresses: Sequence[Address], access: Access, sender: NewInbox | None = None
) -> AsyncIterator[list[Address]]:
    """Take connections until the block ends. Yields the addresses, with any port 0 filled in.

    Stop the pipeline before leaving the block: the answers that it gives are then still delivered.
    `sender` takes the place of the pipeline's own, for a source that translates its clients' records.
    """
    async with AsyncExitStack() as stack:
        bound = [entry for address in addresses for entry in await _bind(address, access, stack)]
        async with task_group() as conversations:
            server = _Server(pipeline, sender or pipeline.sender, access, conversations)
            async with task_group() as acceptors:
                for address, listener in bound:
                    acceptors.start_soon(server.accept, listener, address)
                yield [address for address, _ in bound]
                acceptors.cancel_scope.cancel()
            for connection in server.connections:
                connection.wind_down()
            conversations.cancel_scope.deadline = anyio.current_time() + _FLUSH_SECONDS


async def _bind(
    address: Address, access: Access, stack: AsyncExitStack
) -> list[tuple[Address, SocketListener]]:
    if address.tls and access.tls is None:
        raise UsageError(f"{address} needs a certificate: give --tls-cert")
    try:
        if address.path is not None:
            with socket.socket(socket.AF_UNIX) as probe:  # Binding would silently take over a live socket.
                if probe.connect_ex(address.path) == 0:
                    raise UsageError(f"cannot listen on {address}: another server is listening there")
            unix = await stack.enter_async_context(await anyio.create_unix_listener(address.path))
            stack.callback(_remove, address.path)
            return [(address, unix)]
        group = await anyio.create_tcp_listener(local_host=address.host, local_port=address.port)
    except OSError as error:
        raise UsageError(f"cannot listen on {address}: {error.strerror or error}") from None
    await stack.enter_async_context(group)
    tls = access.tls is not None
    return [
        (replace(address, port=listener.extra(SocketAttribute.local_port), tls=tls), listener)
        for listener in group.listeners
        if isinstance(listener, SocketListener)
    ]


def _remove(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)


class _Server:
    def __init__(self, pipeline: Pipeline, inbox: NewInbox, access: Access, tasks: TaskGroup) -> None:
        self.connections: set[Connection] = set()
        self._pipeline, self._inbox, self._access, self._tasks = pipeline, inbox, access, tasks
        self._numbers = count(1)

    async def accept(self, listener: SocketListener, address: Address) -> None:
        while True:
            try:
                stream = await listener.accept()
            except OSError as error:  # Out of file descriptors, as a rule. Those connected carry on.
                logger.warning("%s cannot accept a connection: %s", address, error)
                await anyio.sleep(0.5)
            else:
                self._tasks.start_soon(self._converse, stream, address)

    async def _converse(self, raw: ByteStream, address: Address) -> None:
        access, stats, stream = self._access, self._pipeline.counters, raw
        name = f"connection {next(self._numbers)} to {address}"
        admitted = stats.connections < access.max_connections
        stats.connections += admitted
        connection = None
        try:
            if address.tls:
                with anyio.fail_after(PATIENCE):
                    stream = await TLSStream.wrap(raw, ssl_context=access.tls, standard_compatible=False)
            connection = Connection(
                self._pipeline, self._inbox, stream, name, access.token, access.max_unsent
            )
            if admitted:
                self.connections.add(connection)
                await connection.run()
            else:
                await connection.refuse(f"over the limit of {access.max_connections} connections")
        except GONE as error:
            logger.debug("%s: %s", name, error)
        except ExceptionGroup:
            logger.exception("%s failed, and is closed", name)
        finally:
            self.connections -= {connection}
            stats.connections -= admitted
            await anyio.aclose_forcefully(raw)
