"""redis://: each object is a plain string under its key, for any client to GET. Format 1:

    PREFIX + KEY                           the origin's bytes, with no expiry
    duecache:objects:NAMESPACE:PREFIX      a hash from each value's name to its record
    duecache:owner:NAMESPACE:PREFIX        a hash of `format`, `term`, and the mark of the first `origin`
    duecache:part:TOKEN                    a large value on its way in, which expires if it is abandoned

A record is the value's SHA-1, the SHA-1 of its length and two ends, a flag, and JSON. The first proves that a
value is still the one that we wrote, before it is deleted; the second is cheap enough to check on every hit.
The flag is "w" if we wrote the value, and "b" if it is borrowed: another's, with exactly the origin's bytes.
The mark of its origin is among the JSON's headers, where an earlier release passes it by.

A term is the fence and the server's time at `open`, padded so that later terms sort higher. Every call is one
script that first compares terms, so nothing can come between the check and the change.

Redis serves nobody else during a script, so no script handles a large value. One is written with a plain SET
and renamed, and to hash it we read it in pieces.
"""

import hashlib
import json
import logging
import os
import re
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from redis import exceptions
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from ..stream.model import UsageError, shown
from ..stream.pipeline.adapter import (
    Adapter,
    AdapterError,
    FencedError,
    Load,
    NoSpaceError,
    Stored,
    UncacheableError,
)
from ..stream.urls import redacted, split_url
from .origins.protocol import Origin
from .origins.registry import open_origin
from .provenance import Provenance
from .settings import needed_origin, options
from .tasks import in_thread, to_the_end

log = logging.getLogger(__name__)

_FORMAT = b"1"
_RESERVED = "duecache:"
_MAX_VALUE_BYTES = 512 << 20
_SCRIPT_BYTES = 256 << 10  # A script takes about a millisecond over this much.
_PIECE_BYTES = 1 << 20
_PART_SECONDS = 60
_MARK = ":origin"
_JSON_START = 81
_TIMEOUT = 10

# Once a script has written, Redis lets it go on past maxmemory. So the HDEL lets a new owner take over a full
# server, and SET is the first write of an ordinary load so that it is refused there.
_SCRIPT = """
local owner, objects, term, op = KEYS[1], KEYS[2], ARGV[1], ARGV[2]
local current = redis.call('HGET', owner, 'term')
if current ~= term then
    if current and current > term then return 'fenced' end
    redis.call('HDEL', owner, 'term')
    redis.call('HSET', owner, 'format', '1', 'term', term)
end

local function ends(name)
    if redis.call('TYPE', name).ok ~= 'string' then return nil end
    local head, tail = redis.call('GETRANGE', name, 0, 1023), redis.call('GETRANGE', name, -1024, -1)
    return redis.sha1hex(redis.call('STRLEN', name) .. head .. tail)
end

local function whole(name)
    local record = redis.call('HGET', objects, name)
    return record and ends(name) == record:sub(41, 80) and record
end

local name = KEYS[3]
if op == 'verify' then
    return whole(name) and 1 or 0
elseif op == 'open' then
    redis.call('HSETNX', owner, 'origin', ARGV[3])
    return {redis.call('HGET', owner, 'origin')}
elseif op == 'renew' then
    local record = whole(name)
    if not record then return 'gone' end
    redis.call('HSET', objects, name, record:sub(1, 81) .. ARGV[3])
elseif op == 'evict' or op == 'load' then
    local record, digest = whole(name), nil
    local written = record and record:sub(81, 81) == 'w'
    if written or (op == 'load' and ends(name)) then
        if redis.call('STRLEN', name) <= tonumber(ARGV[3]) then
            digest = redis.sha1hex(redis.call('GET', name))
        elseif ARGV[4] == '' then
            return 'large'
        else
            digest = ARGV[4]
        end
    end
    local ours = written and digest == record:sub(1, 40)
    if op == 'evict' then
        if ours then redis.call('UNLINK', name) end
        redis.call('HDEL', objects, name)
        return 'ok'
    end
    local flag, part = 'w', KEYS[4]
    if not ours and redis.call('EXISTS', name) == 1 then
        if digest ~= ARGV[6] then return 'foreign' end
        flag = 'b'
    elseif part then
        redis.call('RENAME', part, name)
        redis.call('PERSIST', name)
    else
        redis.call('SET', name, ARGV[5])
    end
    redis.call('HSET', objects, name, ARGV[6] .. ends(name) .. flag .. ARGV[7])
elseif op == 'sweep' then
    local records = {}
    for i = 3, #KEYS do
        records[i - 2] = whole(KEYS[i]) or ''
        if records[i - 2] == '' then redis.call('HDEL', objects, KEYS[i]) end
    end
    return records
end
return 'ok'
"""


def _joined(chunks: list[bytes]) -> tuple[bytes, str]:
    value = b"".join(chunks)
    return value, hashlib.sha1(value, usedforsecurity=False).hexdigest()


def _check_size(size: int) -> None:
    if size > _MAX_VALUE_BYTES:
        raise UncacheableError(
            f"the object is over Redis's limit of {_MAX_VALUE_BYTES} bytes", code="too_large"
        )


class RedisAdapter(Adapter):
    def __init__(self, url: str, origin: Origin, namespace: str, prefix: str) -> None:
        self._name = f"Redis at {redacted(url)}"
        self._origin = origin
        self._provenance = Provenance(origin.name, self._name)
        self._prefix = prefix
        self._owner = f"{_RESERVED}owner:{namespace}:{prefix}"
        self._objects = f"{_RESERVED}objects:{namespace}:{prefix}"
        self._term = b""
        # One more try gets past a connection that died with a restart. The rest is the pipeline's job.
        self._client: Any = Redis.from_url(
            url,
            retry=Retry(NoBackoff(), 1, (exceptions.ConnectionError,)),
            socket_timeout=_TIMEOUT,
            socket_connect_timeout=_TIMEOUT,
            max_connections=2**31,
        )
        self._script = self._client.register_script(_SCRIPT)

    async def open(self, fence: int | None = None) -> None:
        try:
            await self._take_over(fence)
        except BaseException:
            await to_the_end(self.close())
            raise

    async def _take_over(self, fence: int | None) -> None:
        with self._errors():
            try:
                version, term = await self._client.hmget(self._owner, "format", "term")
                seconds, microseconds = await self._client.time()
            except (exceptions.AuthenticationError, exceptions.ResponseError) as error:
                raise UsageError(f"{self._name} cannot be used: {error}") from None
            if version not in (None, _FORMAT):
                raise UsageError(f"{self._name} holds the format of a later duecache, in {self._owner}")
            with suppress(exceptions.ResponseError):  # An ACL may forbid INFO.
                memory = await self._client.info("memory")
                if memory.get("maxmemory") and memory.get("maxmemory_policy") != "noeviction":
                    log.warning("%s evicts by itself: set its maxmemory-policy to noeviction", self._name)
        last_fence, last_time = map(int, (term or b"0.0").split(b"."))
        now = max(seconds * 1_000_000 + microseconds, last_time + 1)
        self._term = b"%020d.%020d" % (last_fence if fence is None else fence, now)
        self._provenance.first_mark = (await self._run("open", [], self._provenance.mark))[0].decode()

    async def close(self) -> None:
        await self._origin.close()
        await self._client.aclose()

    async def load(self, load: Load) -> Stored:
        name = self._prefix + load.key
        if name.startswith(_RESERVED):
            raise AdapterError(f"Redis names that start with {_RESERVED} are reserved", retry=False)
        if load.copy is None:
            await self.evict(load.key)  # A full Redis takes no SET until the old copy is gone.
        chunks, size = [], 0
        async with self._origin.fetch(load) as body:
            async for chunk in body.chunks:
                chunks.append(chunk)
                _check_size(size := size + len(chunk))
        if body.unchanged and load.copy:
            stored = replace(
                load.copy, headers=body.headers, loaded_at=time.time(), suspect=False, unchanged=True
            )
            if await self._run("renew", [name], self._details(stored)) == b"ok":
                return stored
            return await self.load(replace(load, copy=None))
        value, digest = _joined(chunks) if size < _PIECE_BYTES else await in_thread(_joined, chunks)
        chunks.clear()
        stored = Stored(load.key, size=size, headers=body.headers, loaded_at=time.time())
        try:
            outcome = await to_the_end(self._write(name, value, digest, self._details(stored)))
        except BaseException:
            with suppress(AdapterError):
                await to_the_end(self.evict(load.key))
            raise
        if outcome == b"foreign":
            reason = f"Redis already has {shown(name)}, which duecache did not write; try a ?prefix="
            raise AdapterError(reason, retry=False)
        return stored

    async def revalidate(self, load: Load) -> Stored:
        return await self.load(load)

    def _details(self, stored: Stored) -> str:
        headers = {**stored.headers, _MARK: self._provenance.mark}
        return json.dumps({"size": stored.size, "loaded_at": stored.loaded_at, "headers": headers})

    async def evict(self, key: str) -> None:
        await self._change("evict", [self._prefix + key])

    async def _write(self, name: str, value: bytes, digest: str, details: str) -> Any:
        if len(value) <= _SCRIPT_BYTES:
            return await self._change("load", [name], value, digest, details)
        part = f"{_RESERVED}part:{os.urandom(16).hex()}"
        try:
            with self._errors():
                await self._client.set(part, value, ex=_PART_SECONDS)
            return await self._change("load", [name, part], b"", digest, details)
        finally:
            with suppress(exceptions.RedisError, OSError):
                await self._client.unlink(part)

    async def _change(self, op: str, names: list[str], *arguments: bytes | str) -> Any:
        """Run a step that must know whose the present value is, hashing it here if the script will not."""
        outcome = await self._run(op, names, str(_SCRIPT_BYTES), "", *arguments)
        if outcome != b"large":
            return outcome
        digest, start = hashlib.sha1(usedforsecurity=False), 0
        with self._errors():
            while piece := await self._client.getrange(names[0], start, start + _PIECE_BYTES - 1):
                digest.update(piece)
                start += len(piece)
        return await self._run(op, names, str(_SCRIPT_BYTES), digest.hexdigest(), *arguments)

    async def verify(self, key: str) -> bool:
        return bool(await self._run("verify", [self._prefix + key]))

    async def resident(self) -> AsyncIterator[Stored]:
        seen: set[bytes] = set()  # HSCAN may repeat itself.
        cursor = None
        while cursor != 0:
            with self._errors():
                cursor, page = await self._client.hscan(self._objects, cursor or 0, count=200)
            names = [name for name in page if name not in seen]
            seen.update(names)
            for name, record in zip(names, await self._run("sweep", names), strict=True):
                if record:
                    details = json.loads(record[_JSON_START:])
                    suspect = self._provenance.is_suspect(details["headers"].pop(_MARK, None))
                    yield Stored(name.decode().removeprefix(self._prefix), suspect=suspect, **details)

    async def _run(self, op: str, names: list[Any], *arguments: bytes | str) -> Any:
        with self._errors():
            outcome = await self._script([self._owner, self._objects, *names], [self._term, op, *arguments])
        if outcome == b"fenced":
            raise FencedError(f"a newer duecache has taken over {self._name} (see its key {self._owner})")
        return outcome

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (exceptions.RedisError, OSError) as error:
            kind = NoSpaceError if "used memory > 'maxmemory'" in str(error) else AdapterError
            raise kind(f"{self._name}: {str(error).partition(' script: ')[0]}") from error


def from_url(url: str, origin: str | Origin | None) -> Adapter:
    settings = options(url, "namespace", "prefix", "ssl_ca_certs")
    namespace, prefix = settings.get("namespace", "default"), settings.get("prefix", "")
    parts = split_url(url)
    if not parts.hostname or not re.fullmatch(r"/?[0-9]*", parts.path):
        raise UsageError(f"{redacted(url)!r} is not of the form redis://host[:port][/database number]")
    if not re.fullmatch(r"[\w.-]+", namespace):
        raise UsageError(f"a namespace is made of letters, digits and . _ -, not {shown(namespace)}")
    if prefix.startswith(_RESERVED):
        raise UsageError(f"a prefix cannot start with {_RESERVED}, where the records are kept")
    if "ssl_ca_certs" in settings and parts.scheme != "rediss":
        raise UsageError("ssl_ca_certs needs rediss://")
    query = "&".join(pair for pair in parts.query.split("&") if pair.startswith("ssl_ca_certs="))
    address = parts._replace(query=query).geturl()
    return RedisAdapter(address, open_origin(needed_origin("redis", origin)), namespace, prefix)
