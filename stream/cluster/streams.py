"""Creating streams that fit the server's limits, and checking those that exist.

A server that is full refuses every write, leases included. So each stream is bounded by its share of one
budget, which the server reserves for it.
"""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from nats.js.errors import APIError, NotFoundError

from ..model import DuecacheError, UsageError
from .link import Link, explain, lacks_room

logger = logging.getLogger("duecache")

Config = dict[str, Any]

_USUAL_BYTES = 1 << 30
_MODEST_BYTES = 64 << 20
_LEAST_BYTES = 256 << 10
_BAD_CONFIG, _NAME_IN_USE, _NOT_CLUSTERED = 10052, 10058, 10074
# An operator may tune the limits of a stream. With any of these changed, the guarantees would not hold.
_VITAL = ("subjects", "retention", "discard", "max_msgs_per_subject", "republish")


class NotClustered(UsageError):
    pass


class Streams:
    def __init__(self, link: Link, storage: int | None) -> None:
        """`storage` is the budget in bytes. Without one, a stream that has a bound keeps it."""
        self._link, self._budget, self._given = link, storage, storage is not None

    async def ensure(self, config: Config, share: float) -> Config:
        """A server ignores what it does not know, so the configuration is always read back, and returned."""
        link, name = self._link, config["name"]

        async def find_or_create() -> dict[str, Any]:
            with suppress(NotFoundError):
                return await link.api(f"STREAM.INFO.{name}")
            return await self._create(config | {"max_bytes": await self._bytes(share, config)})

        try:
            info = await link.persist(find_or_create)
        except APIError as error:
            raise DuecacheError(f"{link}: cannot create the stream {name}: {error.description}") from None
        found: Config = info["config"]
        check(link, config, found, _VITAL)
        if found["max_bytes"] > 0 and not self._given:
            return found
        try:
            return await link.persist(self._bound, found, share, info["state"]["bytes"])
        except APIError as error:
            if self._given:
                raise DuecacheError(f"{link}: cannot resize the stream {name}: {error.description}") from None
            logger.warning("%s: the stream %s stays without a bound: %s", link, name, explain(error))
            return found

    async def _bound(self, found: Config, share: float, used: int) -> Config:
        wanted = await self._bytes(share, found)
        if wanted == found["max_bytes"]:
            return found
        if found["discard"] == "new":  # Nothing in it may be lost, and senders may still be adding to it.
            wanted = max(wanted, used + wanted // 2)
        updated = await self._link.api(f"STREAM.UPDATE.{found['name']}", found | {"max_bytes": wanted})
        config: Config = updated["config"]
        return config

    async def _bytes(self, share: float, config: Config) -> int:
        if self._budget is None:  # A quarter of what is free leaves room for others, unless that is tiny.
            free = await self._free(config["num_replicas"])
            self._budget = max(free // 4, min(free * 3 // 4, _MODEST_BYTES))
        return int(self._budget * share)

    async def _free(self, replicas: int) -> int:
        """What the server can still reserve, within a factor of two. It tells only by refusing a stream."""
        name, size = f"duecache-{self._link.name}-probe", 4 * _USUAL_BYTES
        try:
            while True:
                try:
                    await self._create({"name": name, "max_bytes": size, "num_replicas": replicas})
                    return size
                except APIError as error:
                    if not lacks_room(error) or size <= _LEAST_BYTES:
                        raise
                    size //= 2
        finally:  # It may also be one that a crashed worker left.
            with suppress(NotFoundError):
                await self._link.api(f"STREAM.DELETE.{name}")

    async def _create(self, config: Config) -> dict[str, Any]:
        try:
            return await self._link.api(f"STREAM.CREATE.{config['name']}", config | {"storage": "file"})
        except APIError as error:
            if error.err_code == _BAD_CONFIG and config.get("duplicate_window"):
                return await self._create(config | {"duplicate_window": 0})  # the longest that it allows
            if error.err_code == _NAME_IN_USE:
                raise TimeoutError("another worker is creating it") from None
            if "creating store" in (error.description or ""):  # It is still clearing up after the probe.
                raise TimeoutError(error.description) from None
            if error.err_code == _NOT_CLUSTERED:
                raise NotClustered(f"{self._link} is a single server, so --replicas must be 1") from None
            raise


def check(link: Link, wanted: Mapping[str, Any], found: Mapping[str, Any], fields: tuple[str, ...]) -> None:
    for field in fields:
        if field in wanted and found.get(field) != wanted[field]:
            raise UsageError(
                f"{link}: the stream {wanted['name']} has {field} {found.get(field)}, not {wanted[field]}: "
                "it was changed by hand, or the server is too old"
            )
