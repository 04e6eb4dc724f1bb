from itertools import count

import pytest

from support.origin import Origin
from support.video import stack

_numbers = count()


class Site:
    """One test's own folder, on an origin and a gateway that the module shares."""

    def __init__(self, origin, cache):
        self.origin, self.cache, self.folder = origin, cache, f"/t{next(_numbers)}x"

    def put(self, name, reply):
        self.origin.objects[f"base{self.folder}/{name}"] = reply

    def get(self, target, method="GET", **headers):
        return self.cache.get(f"{self.folder}/{target}", method, **headers)

    @property
    def seen(self):
        return [seen for seen in self.origin.requests if seen.target.startswith(f"/base{self.folder}/")]

    @property
    def targets(self):
        return [seen.target.removeprefix(f"/base{self.folder}/") for seen in self.seen]


@pytest.fixture(scope="session", params=["alone", "nginx"])
def shared_stack(request, tmp_path_factory):
    """Whatever the tests do to it, it must stop cleanly and log no traceback."""
    log = tmp_path_factory.mktemp("gateway") / "log"
    options = {"nginx": request.param == "nginx", "capacity": "5MB", "base": "/base"}
    with (
        log.open("w") as errors,
        Origin() as origin,
        stack(origin.url, "--ignore-arg", "checked", stderr=errors, **options) as cache,
    ):
        yield origin, cache
    assert cache.duecache.process.returncode == 0
    assert "Traceback" not in log.read_text()


@pytest.fixture
def site(shared_stack):
    return Site(*shared_stack)
