"""Starting workers and clients: settings, credentials, and who gets which partition."""

import json
import subprocess
import sys
import urllib.request
from base64 import b32encode, urlsafe_b64encode
from binascii import crc_hqx
from collections import Counter

import anyio
import nats
import nkeys
import pytest
from hypothesis import given
from hypothesis import strategies as st

from duecache.cli.worker import _check_template
from duecache.stream import UsageError, connect
from duecache.stream.cluster.layout import partition_of
from duecache.stream.cluster.leases import spread
from duecache.stream.cluster.link import Location
from duecache.stream.cluster.term import share_of
from duecache.stream.model import Capacity

from support.nats import in_process, nats_cluster, wait_for_shares, workers
from support.servers import DUECACHE, free_port, need


def refusal(url, *arguments, status=2):
    command = [*DUECACHE, "worker", "--nats", url, "--capacity", "100", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == status and "Traceback" not in result.stderr, result.stderr
    return result.stderr.splitlines()[-1]


def test_the_partition_of_a_name_never_changes():
    assert partition_of("123456789", 2**32) == 0xCBF43926  # CRC-32's check value
    assert [partition_of(name, 4) for name in ("title8/r9", "a", "é")] == [0, 3, 2]


@given(st.integers(16, 10**12), st.integers(1, 16))
def test_the_shares_add_up_to_the_capacity(limit, partitions):
    shares = [share_of(Capacity(limit), partition, partitions).limit for partition in range(partitions)]
    assert sum(shares) == limit and max(shares) - min(shares) <= 1


@given(
    st.lists(st.sampled_from([None, "dead", *"abcde"]), min_size=1, max_size=16),
    st.lists(st.sampled_from("abcde"), min_size=1, unique=True),
    st.integers(1, 6),
    st.randoms(use_true_random=False),
)
def test_workers_that_act_in_any_order_settle_on_even_shares(owners, sessions, active, random):
    for _ in range(4 * len(owners) + 1):
        targets = spread(owners, random.sample(sessions, len(sessions)), active)
        if targets == owners:
            break
        partition = random.choice([n for n, owner in enumerate(owners) if owner != targets[n]])
        owners[partition] = None if owners[partition] in sessions else targets[partition]
    assert targets == owners
    held = Counter(owners)
    assert len(held) == min(active, len(sessions), len(owners))
    assert max(held.values()) - min(held.values()) <= 1


def test_only_the_dead_workers_partitions_move_and_a_newcomer_stands_by():
    assert spread(list("aabb"), ["b", "c"], 2) == list("ccbb")
    assert spread(list("ccbb"), ["a", "b", "c"], 2) == list("ccbb")


@pytest.mark.parametrize(
    ("url", "why"),
    [
        ("dir:///cache", "each needs its own"),
        ("dir:///cache/{partition}", "each needs its own"),
        ("dir:///cache/{worker}", "would share one cache"),
        ("dir:///cache/{worker}/{partition}/..", "would share one cache"),
        ("dir:///cache/{worker}{partition}", "needs a separator"),
        ("dir:///cache/{workers}/{partition}", "only {partition} and {worker}"),
        ("redis://127.0.0.1/0", "would share one cache"),
        ("redis://:{partition}@127.0.0.1/0", "would share one cache"),
        ("redis://127.0.0.1/0?namespace={worker}-{partition}", "must share its namespace"),
        ("varnish://127.0.0.1:80", "cannot shut out an old owner"),
        ("pagecache://", "cannot shut out an old owner"),
        ("plugin://place", "would share one cache"),
    ],
)
def test_adapters_that_owners_would_share_are_refused(url, why):
    with pytest.raises(UsageError, match=why):
        _check_template(url, 4)


@pytest.mark.parametrize(
    ("url", "why"),
    [
        ("nats://", "is not nats://"),
        ("nats://u:se/cret@127.0.0.1", "escape / "),
        ("nats://u:secret@127.0.0.1:99999", "bad host or port"),
        ("nats://127.0.0.1,", "empty host"),
        ("nats://127.0.0.1/a.b", "a cache's name"),
        ("nats://127.0.0.1?cred=x", "no option 'cred'"),
        ("nats://127.0.0.1?ca=/no/such/file", "must name a file"),
        (f"nats://127.0.0.1?ca={__file__}", "for TLS"),
        (f"nats://127.0.0.1?creds={nkeys.__file__}", "not a NATS credentials file"),
    ],
)
def test_a_bad_url_is_explained_without_its_secret(url, why):
    with pytest.raises(UsageError, match=why) as raised:
        Location.parse(url)
    assert "cret" not in str(raised.value)


def test_workers_that_disagree_are_refused_and_the_rest_share_the_work(server, name):
    url, port = server.url(name), free_port()
    with workers(url, "a", "--capacity", 100, "--metrics", port) as (a,):
        wait_for_shares([a], 4)
        before = a.log
        assert "created with --partitions 4, not 8" in refusal(url, "--partitions", 8)
        assert "'a' runs with --capacity 100, not 100B" in refusal(url, "--capacity", "100B")
        assert "named 'a' is running" in refusal(url, "--name", "a")
        assert a.log == before
        with workers(url, "b", "--capacity", 100) as (b,):
            wait_for_shares([a, b], 2, 2)
            page = urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
            assert {n for n in range(4) if f'partition="{n}"' in page} == a.owned
            b.stop()
    # `a` was killed. With nobody left to disagree, anything but the partitions may change.
    with workers(url, "a", "--capacity", 200, "--lease", 2) as (a,):
        wait_for_shares([a], 4)


def test_failures_at_the_start_take_one_line(server, name, tmp_path):
    assert "cannot connect to" in refusal(f"nats://127.0.0.1:{free_port()}", status=1)
    assert "--replicas must be 1" in refusal(server.url(name), "--replicas", 3)
    (tmp_path / "file").touch()
    adapter = [
        "--adapter",
        f"dir://{tmp_path}/file/{{worker}}/{{partition}}",
        "--origin",
        f"file://{tmp_path}",
    ]
    assert "cannot use" in refusal(server.url(name), *adapter)


def test_a_worker_that_dies_fails_a_test_at_once_with_its_last_words(server, name):
    with (
        pytest.raises(pytest.fail.Exception, match=r"a ended with status 2:\n.*--lease must be"),
        workers(server.url(name), "a", "--capacity", 100, "--lease", 0),
    ):
        pass


def test_only_nats_needs_the_extra():
    script = "import sys; sys.modules['nats'] = None; from duecache.cli.main import main; main()"
    command = [sys.executable, "-c", script, "worker", "--nats", "nats://127.0.0.1:1", "--capacity", "4"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2
    assert result.stderr == (
        'duecache: error: nats:// needs nats, from the extra "nats": pip install ".[nats]" in a checkout\n'
    )


async def error_of(context):
    with pytest.raises((UsageError, ConnectionError)) as raised:
        async with context:
            pass
    return str(raised.value)


@pytest.mark.asyncio
async def test_what_is_stored_is_checked(server, name):
    url = server.url(name)
    assert "start `duecache worker` there first" in await error_of(connect(url))
    async with await nats.connect(f"nats://127.0.0.1:{server.nodes[0].port}") as connection:
        js = connection.jetstream()
        await js.add_stream(name=f"duecache-{name}-requests-0", subjects=[f"duecache.{name}.request.0.*"])
        assert "has retention limits, not workqueue" in await error_of(in_process(url))
        state = await js.key_value(f"duecache-{name}-state")
        assert json.loads((await state.get("layout")).value) == {"format": 1, "partitions": 4, "replicas": 1}
        await state.put("layout", b'{"format": 2}')
        assert "format of a later duecache" in await error_of(connect(url))
    with nats_cluster(1, jetstream=False) as plain:
        assert "has no JetStream" in await error_of(connect(plain.url(name)))


@pytest.mark.asyncio
async def test_workers_that_start_together_agree(server, name):
    async def start(worker_name):
        async with in_process(server.url(name), name=worker_name):
            started.append(worker_name)
            while len(started) < 3:
                await anyio.sleep(0.01)

    started = []
    async with anyio.create_task_group() as tasks:
        for worker_name in "abc":
            tasks.start_soon(start, worker_name)
    assert sorted(started) == list("abc")


async def round_trip(url, **options):
    async with in_process(url, partitions=1), connect(url, **options) as client:
        assert (await client.request("a")).served


@pytest.mark.asyncio
async def test_a_password_and_mutual_tls(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = [need("openssl", "openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=t"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    tls = ["--tlsverify", "--tlscert", cert, "--tlskey", key, "--tlscacert", cert]
    with nats_cluster(1, "--user", "me", "--pass", "p/w", *tls) as secure:
        host, files = f"127.0.0.1:{secure.nodes[0].port}", f"ca={cert}&cert={cert}&key={key}"
        await round_trip(f"nats://me:p%2Fw@{host}?{files}")
        error = await error_of(connect(f"nats://me:wrong@{host}?{files}"))
        assert "Authorization Violation" in error and "wrong" not in error
        assert "certificate verify failed" in await error_of(connect(f"nats+tls://me:p%2Fw@{host}"))


@pytest.mark.asyncio
async def test_a_token_and_no_falling_back_from_tls():
    with nats_cluster(1, "--auth", "sesame") as guarded:
        host = f"127.0.0.1:{guarded.nodes[0].port}"
        await round_trip(f"nats://sesame@{host}")
        async with connect(f"nats://{host}", token="sesame"):
            pass
        assert "secure connection" in await error_of(connect(f"nats+tls://sesame@{host}"))


def key_pair(kind, number):
    seed = bytes([nkeys.PREFIX_BYTE_SEED | kind >> 5, (kind & 31) << 3]) + bytes([number]) * 32
    return nkeys.from_seed(b32encode(seed + crc_hqx(seed, 0).to_bytes(2, "little")).rstrip(b"="))


def jwt(issuer, subject, **claims):
    def encode(data):
        return urlsafe_b64encode(data).rstrip(b"=")

    body = {
        "iss": issuer.public_key.decode(),
        "sub": subject.public_key.decode(),
        "nats": claims | {"version": 2},
    }
    signed = b".".join(
        encode(json.dumps(part).encode()) for part in ({"typ": "JWT", "alg": "ed25519-nkey"}, body)
    )
    return (signed + b"." + encode(issuer.sign(signed))).decode()


@pytest.mark.asyncio
async def test_a_credentials_file(tmp_path):
    operator, user = key_pair(nkeys.PREFIX_BYTE_OPERATOR, 1), key_pair(nkeys.PREFIX_BYTE_USER, 2)
    account, system = (key_pair(nkeys.PREFIX_BYTE_ACCOUNT, number) for number in (3, 4))
    unlimited = dict.fromkeys(("subs", "data", "payload"), -1)
    limits = unlimited | dict.fromkeys(("conn", "disk_storage", "streams", "consumer"), -1)
    config = {
        "operator": jwt(operator, operator, type="operator"),
        "system_account": system.public_key.decode(),
        "resolver": "MEMORY",
        "resolver_preload": {
            account.public_key.decode(): jwt(operator, account, type="account", limits=limits),
            system.public_key.decode(): jwt(operator, system, type="account"),
        },
    }
    (tmp_path / "server.conf").write_text(json.dumps(config, indent=1))
    parts = {
        "NATS USER JWT": jwt(account, user, type="user", **unlimited),
        "USER NKEY SEED": user.seed.decode(),
    }
    (tmp_path / "me.creds").write_text(
        "".join(f"-----BEGIN {part}-----\n{text}\n------END {part}------\n\n" for part, text in parts.items())
    )
    with nats_cluster(1, "-c", tmp_path / "server.conf") as guarded:
        await round_trip(f"{guarded.url('x')}?creds={tmp_path}/me.creds")
        assert "Authorization Violation" in await error_of(connect(guarded.url("x")))
