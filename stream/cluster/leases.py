"""Who is alive and who owns what, both kept by JetStream's key-value store.

A worker is alive while its entry in the `workers` bucket, which expires after the lease, keeps being renewed.
It owns a partition while that partition's entry in the `state` bucket names its session. Those entries change
only by compare-and-set, and the revision of a claim is the owner's fence. So time decides when a partition is
taken over, but never whether that is safe.
"""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from math import inf
from secrets import token_hex
from typing import NamedTuple

import anyio
import orjson
from nats.js.errors import KeyWrongLastSequenceError, NotFoundError
from nats.js.kv import KeyValue

from ..model import UsageError, shown
from .layout import Layout
from .link import Link

_RENEWALS_PER_LEASE = 8


@dataclass(frozen=True)
class Member:
    name: str
    capacity: str
    lease: float
    active: int | None
    """How many workers should own partitions, if not all."""


class Claim(NamedTuple):
    session: str | None
    revision: int


def spread(owners: Sequence[str | None], sessions: Sequence[str], active: int) -> list[str]:
    """Who should own each partition: even shares for `active` of the sessions, with the fewest moves.

    Every worker works this out alone and acts on its own part. Each such step leaves the answer as it was.
    """
    held = Counter(owners)
    chosen = sorted(sessions, key=lambda session: (not held[session], session))[:active]
    share, extra = divmod(len(owners), len(chosen))
    chosen.sort(key=lambda session: held[session] <= share)
    room = {session: share + (rank < extra) for rank, session in enumerate(chosen)}
    kept: list[str | None] = []
    for owner in owners:
        stays = owner is not None and room.get(owner, 0) > 0
        kept.append(owner if stays else None)
        if owner is not None and stays:
            room[owner] -= 1
    vacancies = (session for session in sorted(room) for _ in range(room[session]))
    return [owner or next(vacancies) for owner in kept]


class Leases:
    def __init__(self, link: Link, layout: Layout, me: Member, workers: KeyValue, state: KeyValue) -> None:
        self.session = f"{time.time_ns() // 1_000_000:013d}-{token_hex(4)}"  # The oldest sorts first.
        self.members: dict[str, Member] = {}
        self.claims = [Claim(None, 0)] * layout.partitions
        self.interval = me.lease / _RENEWALS_PER_LEASE
        self._link, self._layout, self._me = link, layout, me
        self._workers, self._state = workers, state
        self._read_to = 0
        self._renewed = -inf
        self._steady_since = inf

    @property
    def alive(self) -> bool:
        return anyio.current_time() < self._renewed + self._me.lease

    async def join(self) -> None:
        """Raises UsageError if a running worker is at odds with this one. A crashed one is waited out."""
        suspects: dict[str, int] = {}
        while True:
            # First without an entry of our own, so that a worker that is refused disturbs nobody.
            await self._link.persist(self._read_members)
            odds = {session: why for session in self.members if (why := self._at_odds(session))}
            if not odds and self._renewed > -inf:
                return
            if not odds:
                await self._link.persist(self._renew)
                continue
            for session, why in odds.items():
                try:
                    revision = (await self._link.persist(self._workers.get, session)).revision or 0
                except NotFoundError:
                    continue
                if suspects.setdefault(session, revision) != revision:
                    raise UsageError(f"{self._link}: {why}")
            await anyio.sleep(self.interval)

    def _at_odds(self, session: str) -> str | None:
        me, other = self._me, self.members[session]
        if session == self.session:
            return None
        for flag, mine, theirs in (
            ("capacity", me.capacity, other.capacity),
            ("lease", me.lease, other.lease),
        ):
            if mine != theirs:
                return (
                    f"the worker {shown(other.name)} runs with --{flag} {theirs}, not {mine}; "
                    "to change that, stop every worker first"
                )
        return (
            f"a worker named {shown(me.name)} is running; give another --name"
            if me.name == other.name
            else None
        )

    async def keep_alive(self) -> None:
        while True:
            await self._link.persist(self._renew, patience=inf)
            await anyio.sleep(self.interval)

    async def leave(self) -> None:
        bucket = self._layout.workers
        await self._link.api(f"STREAM.PURGE.KV_{bucket}", {"filter": f"$KV.{bucket}.{self.session}"})

    async def _renew(self) -> None:
        await self._workers.put(self.session, orjson.dumps(asdict(self._me)))
        now = anyio.current_time()
        if now > self._renewed + self._me.lease / 2:
            self._steady_since = now
        self._renewed = now

    async def read_claims(self) -> None:
        bucket = self._layout.state
        while entry := await self._link.next_message(f"KV_{bucket}", f"$KV.{bucket}.owner.*", self._read_to):
            session = orjson.loads(entry.data or b"{}").get("session")
            self._note(int(entry.subject.rpartition(".")[2]), Claim(session, entry.sequence))
            self._read_to = entry.sequence

    async def _read_members(self) -> None:
        bucket, members = self._layout.workers, {}
        info = await self._link.api(f"STREAM.INFO.KV_{bucket}", {"subjects_filter": f"$KV.{bucket}.*"})
        for subject in info["state"].get("subjects") or ():
            session = subject.rpartition(".")[2]
            try:
                members[session] = self.members.get(session) or await self._read_member(session)
            except NotFoundError:
                continue
        self.members = members

    async def _read_member(self, session: str) -> Member:
        stored = orjson.loads((await self._workers.get(session)).value or b"")
        return Member(**{field.name: stored[field.name] for field in fields(Member)})

    async def share(self) -> set[int] | None:
        """The partitions that this worker should own, or None if it cannot tell just now.

        Call `read_claims` first: then a claim's owner, if it is alive, is sure to be among the members.
        """
        await self._read_members()
        now, lease = anyio.current_time(), self._me.lease
        owners = [claim.session for claim in self.claims]
        # If our own renewals were held up, then perhaps everyone's were. They get a lease to come back.
        steady = self._steady_since + lease <= now <= self._renewed + lease / 2
        if self.session not in self.members or not (steady or {None, *self.members}.issuperset(owners)):
            return None
        active = max(member.active or len(self.members) for member in self.members.values())
        targets = spread(owners, list(self.members), active)
        return {partition for partition, target in enumerate(targets) if target == self.session}

    async def write(self, partition: int, *, mine: bool) -> bool:
        """Claim or free a partition, unless its entry has changed since it was read."""
        value = orjson.dumps({"session": self.session, "worker": self._me.name} if mine else {})
        try:
            revision = await self._state.update(f"owner.{partition}", value, self.claims[partition].revision)
        except KeyWrongLastSequenceError:
            return False
        self._note(partition, Claim(self.session if mine else None, revision))
        return True

    def _note(self, partition: int, claim: Claim) -> None:
        if claim.revision > self.claims[partition].revision:
            self.claims[partition] = claim
