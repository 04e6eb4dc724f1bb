"""Scrapes, and a metrics port whose figures the test sets."""

from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from anyio.from_thread import start_blocking_portal
from prometheus_client.parser import text_string_to_metric_families

from duecache.metrics.server import serve_metrics
from duecache.stream.address import Address
from duecache.stream.engine.ledger import Summary
from duecache.stream.model import Capacity
from duecache.stream.pipeline.stats import Stats


def get(url, **headers):
    """The status and the text of a page."""
    try:
        reply = build_opener(ProxyHandler({})).open(Request(url, headers=headers), timeout=60)
    except HTTPError as error:
        reply = error
    with reply:
        return reply.status, reply.read().decode()


def series(text):
    """A scrape's values, by `name` or `name{label=value,...}` with no prefix."""
    found = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            labels = ",".join(f"{name}={value}" for name, value in sorted(sample.labels.items()))
            found[sample.name.removeprefix("duecache_") + (labels and f"{{{labels}}}")] = sample.value
    return found


def stats(capacity=100, policy="guarded", **summary):
    return Stats(policy, Capacity.parse(capacity), Summary(**summary))


@contextmanager
def metrics_port(partitions, ready=lambda: True, port=0):
    """Serve `partitions`, a dict that the test may change, from a thread. Yields the base URL."""
    server = serve_metrics(Address("127.0.0.1", port), partitions.copy, ready)
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(server) as address:
        yield f"http://{address.host_port}"
