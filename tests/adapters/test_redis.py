import asyncio
import hashlib
import random
import re

import pytest

from duecache.stream.model import UsageError
from duecache.stream.pipeline.adapter import AdapterError, FencedError, Load, NoSpaceError, Stored

from support.backends import listed, opened, redis_server, self_signed
from support.origin import Origin, Reply
from support.servers import accepts, free_port, wait_until

pytestmark = pytest.mark.asyncio


@pytest.fixture
def web():
    with Origin(lambda key: Reply(key.encode() * 5000, headers={"ETag": '"\xff"'})) as origin:
        yield origin


@pytest.fixture
def redis():
    with redis_server() as client:
        yield client


async def test_values_are_plain_and_records_survive_a_restart(redis, web):
    async with opened(f"{redis.url}?prefix=v:", web.url) as adapter:
        loaded = {str(n): await adapter.load(Load(str(n))) for n in range(600)}
    assert (redis.get("v:7"), redis.ttl("v:7")) == (b"7" * 5000, -1)
    async with opened(f"{redis.url}?prefix=v:", web.url) as adapter:
        assert await listed(adapter) == loaded


async def test_format_1_opens_and_a_later_one_does_not(redis, web):
    digests = hashlib.sha1(b"old").hexdigest() + hashlib.sha1(b"3oldold").hexdigest()
    redis.set("a", "old")
    redis.hset("duecache:objects:default:", "a", digests + 'w{"size": 3, "loaded_at": 7.5, "headers": {}}')
    redis.hset("duecache:owner:default:", mapping={"format": 1, "term": f"{0:020}.{1:020}"})
    async with opened(redis.url, web.url) as adapter:
        assert await listed(adapter) == {"a": Stored("a", size=3, loaded_at=7.5)}
    async with opened(redis.url, f"{web.url}/other") as adapter:
        await adapter.load(Load("b"))
        assert {key: stored.suspect for key, stored in (await listed(adapter)).items()} == {
            "a": True,
            "b": False,
        }
        await adapter.evict("b")
        await adapter.evict("a")
    assert redis.keys() == [b"duecache:owner:default:"]
    redis.hset("duecache:owner:default:", "format", 2)
    with pytest.raises(UsageError, match="later duecache"):
        await opened(redis.url, web.url).__aenter__()


async def test_foreign_keys_are_never_overwritten_or_deleted(redis, web):
    redis.set("text", "theirs")
    redis.rpush("list", "theirs")
    async with opened(redis.url, web.url) as adapter:
        for key in ("taken over", "x"):
            await adapter.load(Load(key))
        redis.set("taken over", "theirs")
        redis.setrange("x", 2500, "changed in the middle")
        before = {key: redis.dump(key) for key in ("text", "list", "taken over", "x")}
        assert not await adapter.verify("taken over")
        for key in before:
            await adapter.evict(key)
            with pytest.raises(AdapterError, match="did not write") as failure:
                await adapter.load(Load(key))
            assert not failure.value.retry
        with pytest.raises(AdapterError, match="reserved"):
            await adapter.load(Load("duecache:owner:other:"))
        assert await listed(adapter) == {}
    assert {key: redis.dump(key) for key in before} == before


async def test_no_script_handles_a_large_value_and_others_large_values_are_safe(redis, web):
    value = random.Random(1).randbytes(3_000_000)
    web.objects = lambda key: value
    redis.mset({"same": value, "other": value[:-1]})
    redis.config_resetstat()
    redis.config_set("slowlog-log-slower-than", 0, "slowlog-max-len", 10_000)
    async with opened(redis.url, web.url) as adapter:
        for key in ("ours", "ours", "changed", "same"):
            await adapter.load(Load(key))
        with pytest.raises(AdapterError, match="did not write"):
            await adapter.load(Load("other"))
        assert (redis.mget("ours"), redis.ttl("ours")) == ([value], -1)
        redis.setrange("changed", 2_000_000, "in the middle")
        redis.config_set("maxmemory", 1)
        for key in ("ours", "changed", "same", "other"):
            await adapter.evict(key)
    assert sorted(redis.keys()) == [b"changed", b"duecache:owner:default:", b"other", b"same"]
    scripts = [
        entry["command"] for entry in redis.slowlog_get(10_000) if entry["command"].startswith(b"EVAL")
    ]
    assert scripts and not any(re.search(rb"\(\d{4,} more bytes", command) for command in scripts)
    assert "cmdstat_get" not in redis.info("commandstats")


async def test_namespaces_have_their_own_fence_and_keys(redis, web):
    async with (
        opened(f"{redis.url}?namespace=p0", web.url, fence=1) as zero,
        opened(f"{redis.url}?namespace=p1", web.url, fence=9) as one,
    ):
        await zero.load(Load("a"))
        await one.load(Load("b"))
        await one.evict("a")
        assert (list(await listed(zero)), list(await listed(one))) == (["a"], ["b"])
        await one.load(Load("a"))  # The same bytes: borrowed, and left for their owner to evict.
        assert await one.verify("a")
        await one.evict("a")
        assert await zero.verify("a")


async def test_an_owner_paused_in_a_load_changes_nothing(redis, web):
    paused, resumed = asyncio.Event(), asyncio.Event()

    async def pause(total):
        paused.set()
        await resumed.wait()

    async with opened(redis.url, web.url, fence=9) as old:
        loading = asyncio.create_task(old.load(Load("a", target="/stale", reserve=pause)))
        await paused.wait()
        async with opened(redis.url, web.url, fence=10) as new:
            await new.load(Load("a"))
            resumed.set()
            with pytest.raises(FencedError):
                await loading
            assert await new.verify("a")
    assert redis.get("a") == b"a" * 5000


async def test_without_fences_the_latest_to_open_is_the_owner(redis, web):
    async with opened(redis.url, web.url) as first, opened(redis.url, web.url) as second:
        await second.load(Load("a"))
        with pytest.raises(FencedError):
            await first.evict("a")


async def test_a_full_redis_refuses_loads_but_opens_and_evicts(redis, web, caplog):
    async with opened(redis.url, web.url) as adapter:
        await adapter.load(Load("a"))
    redis.config_set("maxmemory-policy", "volatile-lru", "maxmemory", 1)
    async with opened(redis.url, web.url) as adapter:
        assert "noeviction" in caplog.text
        with pytest.raises(NoSpaceError, match="maxmemory"):
            await adapter.load(Load("b"))
        assert list(await listed(adapter)) == ["a"]
        await adapter.evict("a")
        assert not redis.exists("a", "b")
        redis.config_set("maxmemory", 0)
        await adapter.load(Load("b"))


async def test_a_restarted_redis_gives_errors_then_works(web):
    with redis_server() as redis:
        session = opened(redis.url, web.url, fence=3)
        adapter = await session.__aenter__()
        await asyncio.gather(*(adapter.load(Load(key)) for key in "abcd"))
    with pytest.raises(AdapterError, match=f"Redis at {redis.url}") as failure:
        await adapter.verify("a")
    assert failure.value.retry
    with redis_server(port=redis.port):
        assert not any(await asyncio.gather(*map(adapter.verify, "abcd")))
        await adapter.load(Load("a"))
        with pytest.raises(FencedError):
            await opened(redis.url, web.url, fence=2).__aenter__()
        await session.__aexit__(None, None, None)


async def test_passwords_work_and_stay_out_of_errors(web):
    with redis_server("--requirepass", "hunter2") as redis:
        async with opened(redis.url.replace("//", "//:hunter2@"), web.url) as adapter:
            await adapter.load(Load("a"))
        with pytest.raises(UsageError, match="password") as wrong:
            await opened(redis.url.replace("//", "//:hunter3@"), web.url).__aenter__()
    with pytest.raises(AdapterError) as dead:
        await opened(f"redis://:hunter2@127.0.0.1:{redis.port}", web.url).__aenter__()
    assert "hunter" not in f"{wrong.value} {dead.value}"


async def test_tls_needs_a_trusted_certificate(web, tmp_path):
    (key, certificate), port = self_signed(tmp_path), free_port()
    tls = ["--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key]
    with redis_server(*tls, "--tls-auth-clients", "no") as redis:
        wait_until(lambda: accepts(port), "Redis to listen for TLS")
        async with opened(f"rediss://127.0.0.1:{port}?ssl_ca_certs={certificate}", web.url) as adapter:
            await adapter.load(Load("a"))
        assert redis.get("a") == b"a" * 5000
        with pytest.raises(AdapterError, match="certificate verify failed"):
            await opened(f"rediss://127.0.0.1:{port}", web.url).__aenter__()
