from math import inf, nan

import pytest

from duecache.stream.model import Capacity, Delay, Request, RequestError, UsageError


@pytest.mark.parametrize(
    ("text", "limit", "in_bytes"),
    [
        (500, 500, False),
        ("1_000", 1000, False),
        ("17B", 17, True),
        ("1.5 mb", 1_500_000, True),
        ("2GiB", 2**31, True),
    ],
)
def test_capacities(text, limit, in_bytes):
    assert Capacity.parse(text) == Capacity(limit, in_bytes)


@pytest.mark.parametrize("text", ["0", "-1", "1.5", "2G", "", "MB", "0.1B", "1e3", "9" * 30, True])
def test_bad_capacities(text):
    with pytest.raises(UsageError, match="capacity must be"):
        Capacity.parse(text)


@pytest.mark.parametrize("field", ["time", "deadline", "within", "weight", "size", "penalty", "delay"])
@pytest.mark.parametrize("value", [nan, inf, -inf, 10**400, "1", True])
def test_every_number_must_be_a_finite_number(field, value):
    with pytest.raises(RequestError, match=field):
        Request("a", **{field: value})


@pytest.mark.parametrize("field", ["within", "weight", "size", "penalty", "delay"])
def test_amounts_must_not_be_negative(field):
    with pytest.raises(RequestError, match=f"{field} must be 0 or more"):
        Request("a", **{field: -1})


@pytest.mark.parametrize("key", ["", 7, "\ud800", "é" * 2049])
def test_bad_keys(key):
    with pytest.raises(RequestError, match="key"):
        Request(key)


def test_deadlines():
    assert Request("a", 5).deadline == Request("a", 5, deadline=1).deadline == 5
    assert Request("a", 5, deadline=6, within=9).deadline == 6
    assert Request("a", 5, delay=1).deadline == inf


def test_delay_is_linear_between_its_points_and_goes_on():
    delay = Delay([[0.5, 0], [1, 4], [2, 40]])
    assert [delay.cost(waited) for waited in (0, 0.5, 0.75, 1.5, 3)] == [0, 0, 2, 22, 76]
    assert [delay.longest_wait(cost) for cost in (0, 2, 76)] == [0.5, 0.75, 3]
    assert Delay([[1, 4], [2, 4]]).longest_wait(4) == inf


@pytest.mark.parametrize("points", [[], [[0, 1]], [[1, 2], [1, 3]], [[1, 2], [2, 1]], [1], [[1e-300, 1e30]]])
def test_bad_delays(points):
    with pytest.raises(RequestError, match="delay"):
        Delay(points)
