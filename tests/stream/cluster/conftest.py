from itertools import count

import pytest

from support.nats import nats_cluster

_names = (f"c{number}" for number in count())


@pytest.fixture(scope="module")
def server():
    with nats_cluster(1) as single:
        yield single


@pytest.fixture
def name():
    """A cache that no other test has used."""
    return next(_names)
