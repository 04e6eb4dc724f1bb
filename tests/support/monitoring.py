"""Scrapes, and a metrics port whose figures the test sets."""

from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import anyio
from anyio.from_thread import start_blocking_portal
from prometheus_client.parser import text_string_to_metric_families

from duecache.cli.monitoring import recent_bound
from duecache.metrics.estimator import Estimator
from duecache.metrics.server import serve_metrics
from duecache.stream.address import Address
from duecache.stream.engine.ledger import Summary
from duecache.stream.model import Capacity
from duecache.stream.pipeline.inventory import Abilities
from duecache.stream.pipeline.scheduler import Scheduler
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
def metrics_port(partitions, ready=lambda: True, port=0, estimates=None):
    """Serve `partitions`, a dict that the test may change, from a thread. Yields the base URL."""
    server = serve_metrics(Address("127.0.0.1", port), partitions.copy, ready, estimates)
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(server) as address:
        yield f"http://{address.host_port}"


def on_their_own_clock(requests, settings):
    """Run requests through a live cache in memory, at their own times. Gives its figures and estimator."""
    now = 0.0
    abilities = Abilities(verify=False, bare_keys=set())
    cache = Scheduler(settings, abilities, lambda: now, lambda: None, warn=print)
    estimator = Estimator(settings, cache.budget, cache.stats, what_if=True, bound=recent_bound)
    cache.observers.append(estimator)

    def tick():
        cache.tick()
        while job := cache.next_job():
            cache.finished(job, None)
        estimator.end_period(now)
        while estimator.step(now):
            pass

    due = requests[0].time
    for request in requests:
        while due <= request.time:
            now, due = due, due + 0.1
            tick()
        now = request.time
        cache.submit(request, request.deadline - request.time)
    while cache.has_deadlines:
        now += 0.1
        tick()
    now += 1
    tick()
    return cache.stats, estimator


def optimum_ratio(estimator):
    question = estimator.question()
    return question.ratio(anyio.run(recent_bound, question.requests, question.capacity))
