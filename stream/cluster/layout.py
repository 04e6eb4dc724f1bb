"""What a cache keeps in NATS, and under which names. All of this is stored state, in format 1."""

import time
from dataclasses import dataclass, replace
from math import inf
from typing import Any
from zlib import crc32

import anyio
import orjson
from nats.js.errors import KeyWrongLastSequenceError, NotFoundError

from ..model import MAX_RECORD_BYTES, UsageError
from .link import NANOSECONDS, Link
from .streams import NotClustered, Streams, check

FORMAT = 1
MAX_PARTITIONS = 256
MAX_QUEUED = 1_000_000  # Messages in one partition's stream.
_KEEP_ANSWERS, _KEEP_COMMANDS, _DUPLICATE_WINDOW = 300, 3600, 60
# The shares of a cache's storage. The first is split among the partitions.
_QUEUES, _ANSWERS, _STATE, _COMMANDS, _WORKERS = 1 / 2, 1 / 4, 1 / 8, 3 / 32, 1 / 32


def partition_of(name: str, partitions: int) -> int:
    """The partition of a series, or of a key that has none."""
    return crc32(name.encode()) % partitions


@dataclass(frozen=True)
class Layout:
    name: str
    partitions: int
    replicas: int = 1
    notes_bytes: int = MAX_RECORD_BYTES
    """The most that one partition may keep in the state bucket."""
    batch_bytes: int = MAX_RECORD_BYTES
    """The most that a worker should put in one message of answers or commands."""

    def stream(self, what: str) -> str:
        return f"duecache-{self.name}-{what}"

    def subject(self, *tokens: object) -> str:
        return ".".join(map(str, ("duecache", self.name, *tokens)))

    def requests(self, partition: int) -> str:
        return self.stream(f"requests-{partition}")

    @property
    def state(self) -> str:
        return self.stream("state")

    @property
    def workers(self) -> str:
        return self.stream("workers")


async def read_layout(link: Link) -> Layout | None:
    """The layout of the cache that `link` names, if a worker has ever run it."""
    bucket = Layout(link.name, 0).state
    try:
        found = await link.persist(link.next_message, f"KV_{bucket}", f"$KV.{bucket}.layout", 0)
    except NotFoundError:
        return None
    if found is None:
        return None
    try:
        stored = orjson.loads(found.data)
        if stored["format"] != FORMAT:
            raise UsageError(f"{link} is in the format of a later duecache ({stored['format']})")
        return Layout(link.name, int(stored["partitions"]), int(stored["replicas"]))
    except UsageError:
        raise
    except (ValueError, TypeError, KeyError):
        raise UsageError(f"{link}: the key `layout` in the bucket {bucket} is damaged") from None


async def create_layout(
    link: Link, partitions: int, replicas: int | None, lease: float, *, commands: bool, storage: int | None
) -> Layout:
    """Create whatever is missing, and check what is there. Any number of workers may do this at once."""
    streams = Streams(link, storage)
    layout = await read_layout(link) or await _first_layout(link, streams, partitions, replicas)
    for flag, mine, stored in (
        ("partitions", partitions, layout.partitions),
        ("replicas", replicas or layout.replicas, layout.replicas),
    ):
        if mine != stored:
            raise UsageError(
                f"{link} was created with --{flag} {stored}, not {mine}; to change that, use a new name"
            )

    async def bytes_of(config: dict[str, Any], share: float) -> float:
        found = await streams.ensure(config | {"num_replicas": layout.replicas}, share)
        return found["max_bytes"] if found["max_bytes"] > 0 else inf

    # The logs come first: if they have filled the server, their bounds make room again.
    echo = {"src": layout.subject("answer", "*"), "dest": layout.subject("echo", "{{wildcard(1)}}")}
    logs = await bytes_of(_log(layout, "answer", _KEEP_ANSWERS) | {"republish": echo}, _ANSWERS)
    if commands:
        logs = min(logs, await bytes_of(_log(layout, "command", _KEEP_COMMANDS), _COMMANDS))
    state = await bytes_of(_bucket(layout.state), _STATE)
    await bytes_of(_bucket(layout.workers, max_age=round(lease * NANOSECONDS)), _WORKERS)
    for partition in range(partitions):
        await bytes_of(_queue(layout, partition), _QUEUES / partitions)
    return replace(
        layout,
        notes_bytes=int(min(state / (partitions + 2), layout.notes_bytes)),  # with room to replace an entry
        batch_bytes=int(min(logs / 4, layout.batch_bytes)),
    )


async def set_lease(link: Link, layout: Layout, lease: float) -> None:
    """Make the workers' entries expire after `lease`, which earlier workers may have set otherwise."""
    name, max_age = f"KV_{layout.workers}", round(lease * NANOSECONDS)
    config = (await link.persist(link.api, f"STREAM.INFO.{name}"))["config"]
    if config["max_age"] != max_age:
        config |= {"max_age": max_age, "duplicate_window": 0}
        updated = await link.persist(link.api, f"STREAM.UPDATE.{name}", config)
        check(link, config, updated["config"], ("max_age",))


async def _first_layout(link: Link, streams: Streams, partitions: int, replicas: int | None) -> Layout:
    bucket = Layout(link.name, 0).state
    # Revisions are fences. Starting from the clock keeps them rising even if the bucket is made anew.
    config = _bucket(bucket, first_seq=time.time_ns() // 1_000_000)
    try:
        made = await streams.ensure(config | {"num_replicas": replicas or 3}, _STATE)
    except NotClustered:
        if replicas is not None:
            raise
        made = await streams.ensure(config | {"num_replicas": 1}, _STATE)
    stored = {"format": FORMAT, "partitions": partitions, "replicas": made["num_replicas"]}
    state = await link.persist(link.js.key_value, bucket)
    try:
        await link.persist(state.update, "layout", orjson.dumps(stored), 0)
    except KeyWrongLastSequenceError:
        await anyio.sleep(0.1)  # Another worker is writing it.
    return await read_layout(link) or await _first_layout(link, streams, partitions, replicas)


def _bucket(bucket: str, **more: int) -> dict[str, Any]:
    """A key-value bucket, as the stream that it is. Without direct gets, every read is the leader's."""
    return {
        "name": f"KV_{bucket}",
        "subjects": [f"$KV.{bucket}.>"],
        "max_msgs_per_subject": 1,
        "discard": "new",
        "allow_rollup_hdrs": True,
        "allow_direct": False,
        "deny_delete": True,
        **more,
    }


def _queue(layout: Layout, partition: int) -> dict[str, Any]:
    return {
        "name": layout.requests(partition),
        "subjects": [layout.subject("request", partition, "*")],
        "retention": "workqueue",
        "discard": "new",
        "max_msgs": MAX_QUEUED,
        "max_msg_size": MAX_RECORD_BYTES,
        "duplicate_window": _DUPLICATE_WINDOW * NANOSECONDS,
    }


def _log(layout: Layout, what: str, seconds: int) -> dict[str, Any]:
    return {
        "name": layout.stream(f"{what}s"),
        "subjects": [layout.subject(what, "*")],
        "retention": "limits",
        "max_age": seconds * NANOSECONDS,
        "duplicate_window": _DUPLICATE_WINDOW * NANOSECONDS,
    }
