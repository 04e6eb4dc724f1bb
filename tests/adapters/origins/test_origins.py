import gzip
import os
import ssl
import subprocess
import sys
import traceback

import pytest

from duecache.adapters import open_origin
from duecache.stream.pipeline.adapter import AdapterError, Load, UncacheableError

from support.backends import fetched, self_signed
from support.origin import Origin, Reply

pytestmark = pytest.mark.asyncio


@pytest.fixture
def web():
    with Origin() as origin:
        yield origin


async def fetch(url, key, **options):
    return await fetched(open_origin(url), key, **options)


async def failure(url, key, **options):
    with pytest.raises(AdapterError) as caught:
        await fetch(url, key, **options)
    return caught.value


async def test_bytes_and_headers_are_the_origins(web):
    packed = gzip.compress(b"text" * 100)
    kept = {"content-encoding": "gzip", "etag": '"1"', "access-control-allow-origin": "*", "vary": "Origin"}
    kept |= {
        "link": "</b>; rel=next",
        "cmsd-static": "ot=v",
        "x-frame-options": "DENY",
        "x-long": "x" * 63_000,
    }
    dropped = {"Connection": "X-Hop", "X-Hop": "1", "Keep-Alive": "timeout=5", "X-Accel-Redirect": "/b"}
    web.objects["a"] = Reply(packed, headers=kept | dropped | {"Vary": "Accept"})
    body, headers = await fetch(web.url, "a")
    assert body == packed
    assert headers == kept | {"vary": "Origin, Accept", "date": headers["date"]}
    assert web.requests[0].headers["accept-encoding"] == "identity"


async def test_a_target_is_sent_as_it_is_in_place_of_the_key(web):
    web.objects["base/a,b"] = b"x"
    await fetch(f"{web.url}/base", "../any text", target="/a%2cb?sig=%2f+")
    assert web.requests[0].target == "/base/a%2cb?sig=%2f+"


@pytest.mark.parametrize("status", [400, 403, 404, 410, 408, 429, 500, 503])
async def test_only_passing_faults_are_retried(web, status):
    web.objects["a"] = Reply(status=status)
    error = await failure(web.url, "a")
    assert (error.status, error.retry) == (status, status in (408, 429, 500, 503))


@pytest.mark.parametrize(
    "reply",
    [
        Reply(headers={"Cache-Control": "max-age=5, No-Store"}),
        Reply(headers={"Cache-Control": "public", "cache-control": 'private="x"'}),
        Reply(headers={"Cache-Control": "no-cache"}),
        Reply(headers={"Cache-Control": "max-age=60", "CDN-Cache-Control": "private"}),
        Reply(headers={"Surrogate-Control": "no-store"}),
        Reply(headers={"Set-Cookie": "a=b"}),
        Reply(headers={"Vary": "Accept, *"}),
        Reply(b"part", status=206),
    ],
)
async def test_what_must_not_be_shared(web, reply):
    web.objects["a"] = reply
    assert isinstance(await failure(web.url, "a"), UncacheableError)


@pytest.mark.parametrize("chunked", [False, True])
async def test_a_short_body_is_a_failure(web, chunked):
    web.objects["a"] = Reply(bytes(100_000), cut=True, chunked=chunked)
    error = await failure(web.url, "a")
    assert error.retry
    assert "broke off" in str(error)


@pytest.mark.parametrize("chunked", [False, True])
async def test_every_byte_is_reserved_before_it_is_handed_over(web, chunked):
    web.objects["a"] = Reply(bytes(3_000_000), chunked=chunked)
    reserved, received = [], 0

    async def reserve(total):
        reserved.append(total)

    origin = open_origin(web.url)
    async with origin.fetch(Load("a", reserve=reserve)) as body:
        async for chunk in body.chunks:
            received += len(chunk)
            assert received <= reserved[-1]
    await origin.close()
    assert reserved[-1] == received == 3_000_000
    assert (len(reserved) > 1) == chunked


async def test_redirects_are_followed_only_below_the_base_and_without_cookies(web):
    def to(location):
        return Reply(status=302, headers={"Location": location, "Set-Cookie": "a=b"})

    with Origin({"base/b": b"secret"}) as other:
        web.objects.update({"base/a": to("b"), "base/b": b"x", "secret": b"secret", "base/loop": to("loop")})
        web.objects.update({"base/up": to("../secret"), "base/away": to(f"{other.url}/base/b")})
        assert (await fetch(f"{web.url}/base", "a"))[0] == b"x"
        for key in ("up", "away", "loop"):
            error = await failure(f"{web.url}/base", key)
            assert ("redirects" in str(error), error.retry) == (True, False)
    assert not other.requests
    assert not web.count("secret")
    assert not any("cookie" in seen.headers for seen in web.requests)


async def test_credentials_reach_the_origin_and_no_error(web):
    url, target = web.url.replace("//", "//me:hunter2@"), "/a?sig=hunter2"
    web.objects["a"] = Reply(status=302, headers={"Location": url.replace("http", "https") + target})
    errors = [await failure(url, "a", target=target)]
    assert web.requests[0].headers["authorization"] == "Basic bWU6aHVudGVyMg=="
    web.objects["a"] = Reply(headers={"Content-Length": "many"})
    errors.append(await failure(url, "a", target=target))
    web.stop()
    errors.append(await failure(url, "a", target=target))
    assert errors[-1].retry
    assert f"cannot reach the origin {web.url}" in str(errors[-1])
    assert "hunter2" not in "".join(line for error in errors for line in traceback.format_exception(error))


async def test_https_needs_a_trusted_certificate(tmp_path):
    key, certificate = self_signed(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    code = """
import asyncio, sys
from duecache.adapters import open_origin
from duecache.stream.pipeline.adapter import Load
async def main(origin):
    async with origin.fetch(Load("a")) as body:
        print([chunk async for chunk in body.chunks])
    await origin.close()
asyncio.run(main(open_origin(sys.argv[1])))
"""
    with Origin({"a": b"x"}, tls=tls) as web:
        assert "certificate verify failed" in str(await failure(web.url, "a"))
        trusting = os.environ | {"SSL_CERT_FILE": str(certificate)}
        assert subprocess.check_output([sys.executable, "-c", code, web.url], env=trusting) == b"[b'x']\n"


@pytest.fixture
def files(tmp_path):
    root = tmp_path / "the files"
    (root / "folder").mkdir(parents=True)
    (root / "folder" / "a b.ts").write_bytes(b"inside")
    (tmp_path / "secret").write_bytes(b"secret")
    return root


async def test_files_are_found_by_key_target_or_inner_link(files):
    (files / "link").symlink_to(files / "folder")
    body, headers = await fetch(files.as_uri(), "/link/a b.ts")
    assert (body, headers["content-type"]) == (b"inside", "video/mp2t")
    assert await fetch(files.as_uri(), "other", target="/folder/a%20b.ts?v=1") == (body, headers)


async def test_no_file_outside_the_root_is_read(files):
    (files / "link").symlink_to("../secret")
    (files / "up").symlink_to("..")
    for key in ("../secret", "folder/../../secret", "link", "up/secret", "up", "a\0"):
        assert "outside the origin" in str(await failure(files.as_uri(), key))
    assert "outside the origin" in str(await failure(files.as_uri(), "a", target="/%2e%2e%2fsecret"))


async def test_what_is_not_a_file_is_missing(files):
    os.mkfifo(files / "pipe")
    (files / "loop").symlink_to("loop")
    before = len(os.listdir("/dev/fd"))
    for key in (
        "none",
        "/",
        "folder",
        "pipe",
        "loop",
        "folder/a b.ts/x",
        "x" * 4096,
        str(files.parent / "secret"),
    ):
        error = await failure(files.as_uri(), key)
        assert (error.status, error.retry) == (404, False)
    assert len(os.listdir("/dev/fd")) <= before


async def test_a_missing_root_or_a_changing_file_is_retried(files):
    async def change(total):
        (files / "folder" / "a b.ts").write_bytes(b"longer than before")

    assert (await failure((files / "unmounted").as_uri(), "a")).retry
    error = await failure(files.as_uri(), "folder/a b.ts", reserve=change)
    assert ("changed" in str(error), error.retry) == (True, True)
