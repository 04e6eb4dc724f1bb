"""What a cache keeps in NATS, and under which names. All of this is stored state, in format 1."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import anyio
import orjson
from nats.js.errors import APIError, KeyWrongLastSequenceError, NotFoundError

from ..model import MAX_RECORD_BYTES, DuecacheError, UsageError
from .link import NANOSECONDS, Link

FORMAT = 1
MAX_PARTITIONS = 256
MAX_QUEUED = 1_000_000  # Messages in one partition's stream.
_KEEP_ANSWERS, _KEEP_COMMANDS, _DUPLICATE_WINDOW = 300, 3600, 60
_NAME_IN_USE, _NOT_CLUSTERED = 10058, 10074
# An operator may tune the limits of a stream. With any of these changed, the guarantees would not hold.
_VITAL = ("subjects", "retention", "discard", "max_msgs_per_subject", "republish")


def partition_of(name: str, partitions: int) -> int:
    """The partition of a series, or of a key that has none."""
    return crc32(name.encode()) % partitions


@dataclass(frozen=True)
class Layout:
    name: str
    partitions: int
    replicas: int = 1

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
    link: Link, partitions: int, replicas: int | None, lease: float, *, commands: bool
) -> Layout:
    """Create whatever is missing, and check what is there. Any number of workers may do this at once."""
    layout = await read_layout(link) or await _first_layout(link, partitions, replicas)
    for flag, mine, stored in (
        ("partitions", partitions, layout.partitions),
        ("replicas", replicas or layout.replicas, layout.replicas),
    ):
        if mine != stored:
            raise UsageError(
                f"{link} was created with --{flag} {stored}, not {mine}; to change that, use a new name"
            )
    streams = [
        _bucket(layout.workers, max_age=round(lease * NANOSECONDS)),
        _log(layout, "answer", _KEEP_ANSWERS)
        | {
            "republish": {
                "src": layout.subject("answer", "*"),
                "dest": layout.subject("echo", "{{wildcard(1)}}"),
            }
        },
        *([_log(layout, "command", _KEEP_COMMANDS)] if commands else []),
        *(_queue(layout, partition) for partition in range(partitions)),
    ]
    for config in streams:
        await _ensure(link, config | {"num_replicas": layout.replicas})
    return layout


async def set_lease(link: Link, layout: Layout, lease: float) -> None:
    """Make the workers' entries expire after `lease`, which earlier workers may have set otherwise."""
    name, max_age = f"KV_{layout.workers}", round(lease * NANOSECONDS)
    config = (await link.persist(link.api, f"STREAM.INFO.{name}"))["config"]
    if config["max_age"] != max_age:
        config |= {"max_age": max_age, "duplicate_window": 0}
        updated = await link.persist(link.api, f"STREAM.UPDATE.{name}", config)
        _check(link, config, updated["config"], ("max_age",))


async def _first_layout(link: Link, partitions: int, replicas: int | None) -> Layout:
    bucket = Layout(link.name, 0).state
    # Revisions are fences. Starting from the clock keeps them rising even if the bucket is made anew.
    config = _bucket(bucket, first_seq=time.time_ns() // 1_000_000)
    try:
        made = await _ensure(link, config | {"num_replicas": replicas or 3})
    except _NotClustered:
        if replicas is not None:
            raise
        made = await _ensure(link, config | {"num_replicas": 1})
    stored = {"format": FORMAT, "partitions": partitions, "replicas": made["num_replicas"]}
    state = await link.persist(link.js.key_value, bucket)
    try:
        await link.persist(state.update, "layout", orjson.dumps(stored), 0)
    except KeyWrongLastSequenceError:
        await anyio.sleep(0.1)  # Another worker is writing it.
    return await read_layout(link) or await _first_layout(link, partitions, replicas)


class _NotClustered(UsageError):
    pass


async def _ensure(link: Link, config: dict[str, Any]) -> dict[str, Any]:
    """A server ignores what it does not know, so the configuration is always read back."""
    name = config["name"]

    async def attempt() -> dict[str, Any]:
        try:
            return await link.api(f"STREAM.INFO.{name}")
        except NotFoundError:
            pass
        try:
            return await link.api(f"STREAM.CREATE.{name}", config | {"storage": "file"})
        except APIError as error:
            if error.err_code == _NAME_IN_USE:
                raise TimeoutError("another worker is creating it") from None
            if error.err_code == _NOT_CLUSTERED:
                raise _NotClustered(f"{link} is a single server, so --replicas must be 1") from None
            raise

    try:
        found: dict[str, Any] = (await link.persist(attempt))["config"]
    except APIError as error:
        raise DuecacheError(f"{link}: cannot create the stream {name}: {error.description}") from None
    _check(link, config, found, _VITAL)
    return found


def _check(link: Link, wanted: Mapping[str, Any], found: Mapping[str, Any], fields: tuple[str, ...]) -> None:
    for field in fields:
        if field in wanted and found.get(field) != wanted[field]:
            raise UsageError(
                f"{link}: the stream {wanted['name']} has {field} {found.get(field)}, not {wanted[field]}: "
                "it was changed by hand, or the server is too old"
            )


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
