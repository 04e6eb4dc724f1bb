import asyncio
import json
import socket
import sys
import time
import traceback
from datetime import UTC, datetime
from pathlib import Path

import aiohttp
import pytest

from duecache.adapters import open_origin
from duecache.stream.model import RequestError, UsageError
from duecache.stream.pipeline.adapter import AdapterError, Load, Stored

from support.backends import fetched
from support.origin import Origin, Reply
from support.s3 import only_this_aws, s3_server
from support.servers import free_port
from support.sidecar import sidecar

pytest.importorskip("botocore")
pytestmark = pytest.mark.asyncio

KEYS = ["a.ts", "a.m3u8", "a b", "é/日本", "a?b#c", "100%", "x~y"]
DUMMY = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}


@pytest.fixture(scope="module")
def moto():
    with s3_server({f"the films/{key}": key.encode() for key in KEYS}) as server:
        yield server


@pytest.fixture
def s3(moto, monkeypatch):
    only_this_aws(monkeypatch, **moto.environment)
    return moto


@pytest.fixture
def web(monkeypatch):
    """A plain server in S3's place, which shows what it is sent."""
    with Origin(lambda key: b"x") as origin:
        only_this_aws(monkeypatch, AWS_ENDPOINT_URL=origin.url, **DUMMY)
        yield origin


async def failure(url, key="a"):
    with pytest.raises(AdapterError) as caught:
        await fetched(open_origin(url), key)
    return caught.value


async def test_a_sidecar_serves_a_private_bucket(s3, tmp_path):
    flags = ["--capacity", "1MB", "--adapter", f"dir://{tmp_path}", "--origin", "s3://media/the films"]
    gateway = f"127.0.0.1:{free_port()}"
    with sidecar(*flags, "--gateway", gateway) as client:
        assert [Path(answer["path"]).read_text() for answer in client.ask_all(KEYS)] == KEYS
        assert client.ask("none")["reason"].endswith("404 (NoSuchKey)")
        async with aiohttp.ClientSession(f"http://{gateway}") as viewer:
            for key in ("a.ts", "a.m3u8"):  # One is loaded, and the other is relayed.
                async with viewer.get(f"/{key}?acl") as answer:
                    assert (answer.status, await answer.text()) == (200, key)


async def test_signatures_are_checked_and_errors_quote_no_key(s3, monkeypatch):
    headers = {"x-amz-request-payer": "requester"}
    assert (await fetched(open_origin("s3://media/the films/", headers), "a.ts"))[0] == b"a.ts"
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2")
    error = await failure("s3://media/the films", "a.ts")
    assert (str(error), error.code) == ("the origin answered 403 (SignatureDoesNotMatch)", "forbidden")
    assert not error.retry


async def test_an_unchanged_object_is_confirmed_and_a_changed_one_is_sent(s3):
    s3.client.put_object(Bucket="media", Key="changing", Body=b"one")
    origin = open_origin("s3://media")
    copy = Stored("changing", headers=(await fetched(origin, "changing"))[1])
    async with origin.fetch(Load("changing", copy=copy)) as body:
        assert body.unchanged
    s3.client.put_object(Bucket="media", Key="changing", Body=b"two")
    assert (await fetched(origin, "changing", copy=copy))[0] == b"two"


async def test_a_viewer_gets_objects_signed_for_and_nothing_else(s3):
    origin = open_origin("s3://media")
    async with await origin.ask("GET", "/the%20films/a.ts?acl", {"Authorization": "theirs"}) as answer:
        assert await answer.read() == b"a.ts"
    for listing in ("/?list-type=2", "//", "/%2F"):
        with pytest.raises(RequestError, match="names no object"):
            await origin.ask("GET", listing, {})
    await origin.close()


async def test_a_path_is_sent_in_the_spelling_that_is_signed(web):
    await fetched(open_origin("s3://media"), "a+b=c:d,(e)")
    await fetched(open_origin("s3://media"), "other", target="/a+b%3dc:d,(%65)")
    assert [seen.target for seen in web.requests] == ["/media/a%2Bb%3Dc%3Ad%2C%28e%29"] * 2


@pytest.mark.parametrize(
    ("bucket", "settings", "url"),
    [
        ("media", {"AWS_REGION": "eu-west-1"}, "https://media.s3.eu-west-1.amazonaws.com/v/"),
        ("a.b.c", {"AWS_DEFAULT_REGION": "eu-west-2"}, "https://s3.eu-west-2.amazonaws.com/a.b.c/v/"),
        ("media", {"AWS_ENDPOINT_URL_S3": "http://127.0.0.1:9/s3"}, "http://127.0.0.1:9/s3/media/v/"),
    ],
)
async def test_the_address_follows_awss_settings_and_needs_no_network(monkeypatch, bucket, settings, url):
    only_this_aws(monkeypatch, **DUMMY, **settings)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("it looked a host up"))
    assert open_origin(f"s3://{bucket}/v").base.url == url


@pytest.mark.parametrize(
    ("url", "settings", "message"),
    [
        ("s3://", {}, "s3://bucket"),
        ("s3://key:hunter2@media", {}, "come from AWS's settings"),
        ("s3://me dia", {}, "name of an S3 bucket"),
        ("s3://media/../other", {}, "dot segment"),
        ("s3://media", {"AWS_PROFILE": "none"}, "could not be found"),
        ("s3://media", {"AWS_ENDPOINT_URL": "hunter2"}, "AWS_ENDPOINT_URL"),
    ],
)
async def test_a_wrong_setting_says_what_to_write(web, monkeypatch, url, settings, message):
    only_this_aws(monkeypatch, **{"AWS_ENDPOINT_URL": web.url} | DUMMY | settings)
    with pytest.raises(UsageError, match=message) as caught:
        open_origin(url)
    assert "hunter2" not in str(caught.value)


async def test_a_wrong_region_is_named(web):
    web.objects = lambda key: Reply(status=301, headers={"x-amz-bucket-region": "eu-north-1"})
    assert "set AWS_REGION=eu-north-1" in str(await failure("s3://media"))


def signers(web):
    return [seen.headers["authorization"].split("=")[1].split("/")[0] for seen in web.requests]


def use_program(monkeypatch, web, folder, code):
    (folder / "program.py").write_text(code)
    (folder / "config").write_text(
        f"[default]\ncredential_process = {sys.executable} -S {folder}/program.py\n"
    )
    only_this_aws(monkeypatch, AWS_ENDPOINT_URL=web.url, AWS_CONFIG_FILE=folder / "config")


async def test_loads_go_on_while_credentials_are_renewed(web, monkeypatch, tmp_path):
    def issue(name, seconds):
        keys = {
            "Version": 1,
            "AccessKeyId": name,
            "SecretAccessKey": "dummy",
            "SessionToken": f"{name}-token",
        }
        expiry = datetime.fromtimestamp(time.time() + seconds, UTC).isoformat()
        (tmp_path / "next").write_text(json.dumps(keys | {"Expiration": expiry}))
        (tmp_path / "next").rename(tmp_path / "keys")

    # The program hangs while there are no keys to give.
    code = "import os, time\nos.chdir(os.path.dirname(__file__))\nopen('asked', 'w')\n"
    code += (
        "for _ in range(3000):\n    os.path.exists('keys') or time.sleep(0.02)\nprint(open('keys').read())"
    )
    use_program(monkeypatch, web, tmp_path, code)
    origin = open_origin("s3://media")
    issue("old", 240)
    await fetched(origin, "a")
    for name in ("keys", "asked"):
        (tmp_path / name).unlink()
    async with asyncio.timeout(50):
        while not (tmp_path / "asked").exists():
            await fetched(origin, "a")
            await asyncio.sleep(0.05)
        await fetched(origin, "a")
        assert set(signers(web)) == {"old"}
        issue("new", 3600)
        while signers(web)[-1] == "old":
            await asyncio.sleep(0.05)
            await fetched(origin, "a")
    assert web.requests[-1].headers["x-amz-security-token"] == "new-token"


async def test_a_rewritten_file_of_keys_is_read_when_the_old_ones_are_refused(web, monkeypatch, tmp_path):
    keys = tmp_path / "credentials"
    only_this_aws(monkeypatch, AWS_ENDPOINT_URL=web.url, AWS_SHARED_CREDENTIALS_FILE=keys)
    monkeypatch.setattr("duecache.adapters.origins.aws._SECONDS_BETWEEN_RENEWALS", 0)
    assert "found no AWS credentials" in str(await failure("s3://media"))
    web.objects = lambda key: Reply(b"<Error><Code>ExpiredToken</Code></Error>", 400)
    for name in ("old", "new"):
        keys.write_text(f"[default]\naws_access_key_id = {name}\naws_secret_access_key = dummy\n")
        assert (await failure("s3://media")).retry
    assert signers(web) == ["old", "new"]


async def test_what_a_failing_credential_program_prints_stays_out_of_errors(web, monkeypatch, tmp_path):
    use_program(monkeypatch, web, tmp_path, "raise SystemExit('hunter2')")
    error = await failure("s3://media")
    assert (error.code, error.retry) == ("origin", True)
    assert "cannot get AWS credentials" in str(error)
    assert "hunter2" not in "".join(traceback.format_exception(error))
