"""Real Redis and Varnish servers, and a reader's view of them."""

import http.client
import os
import subprocess
import tempfile
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from duecache.adapters import open_adapter
from duecache.stream.pipeline.adapter import Load

from .servers import free_port, need, running

VCL = Path(__file__).parents[2] / "deploy" / "varnish.vcl"


@asynccontextmanager
async def opened(url, origin=None, fence=None):
    adapter = open_adapter(url, origin)
    await adapter.open(fence)
    try:
        yield adapter
    finally:
        await adapter.close()


async def listed(adapter):
    return {stored.key: stored async for stored in adapter.resident()}


def self_signed(folder):
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    command = [
        need("openssl", "openssl"),
        "req",
        "-x509",
        "-newkey",
        "ed25519",
        "-nodes",
        "-subj",
        "/CN=test",
    ]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    return key, certificate


@contextmanager
def redis_server(*arguments, port=None):
    """Yields a client. Its `port` and `url` say where the server is."""
    import redis

    port = port or free_port()
    with tempfile.TemporaryDirectory() as folder:
        command = [need("redis-server", "redis-server"), "--bind", "127.0.0.1", "--port", port, "--save", ""]
        with (
            running([*command, "--dir", folder, *arguments], port, stdout=subprocess.DEVNULL),
            redis.Redis("127.0.0.1", port) as client,
        ):
            client.port, client.url = port, f"redis://127.0.0.1:{port}/0"
            yield client


class Varnish:
    """A varnishd whose back end is at `origin_port`, with our VCL unless another is given."""

    def __init__(self, port):
        self.port = port
        self.url = f"varnish://127.0.0.1:{port}"

    def ask(self, target, method="GET", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, target, headers={k.replace("_", "-"): v for k, v in headers.items()})
            response = connection.getresponse()
            response.body = response.read()
        finally:
            connection.close()
        response.hit = len(response.getheader("X-Varnish", "").split()) == 2
        return response


@contextmanager
def varnish_server(origin_port, vcl=None, port=None):
    varnish = Varnish(port or free_port())
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        path = Path(folder, "test.vcl")
        path.write_text((vcl or VCL.read_text()).replace('"8080"', f'"{origin_port}"'))
        command = [need("varnishd", "varnish"), "-F", "-j", "none", "-n", f"{folder}/work", "-f", path]
        command += ["-a", f"127.0.0.1:{varnish.port}", "-T", "none", "-s", "malloc,128m"]
        command += ["-p", "thread_pools=1", "-p", "thread_pool_min=60", "-p", "vsl_space=1m"]
        with running(command, varnish.port, stdout=subprocess.DEVNULL):
            yield varnish


async def fetched(origin, key, **options):
    """The bytes and headers that an origin gives for one load. It is closed afterwards."""
    try:
        async with origin.fetch(Load(key, **options)) as body:
            return b"".join([chunk async for chunk in body.chunks]), body.headers
    finally:
        await origin.close()
