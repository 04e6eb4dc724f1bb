from math import inf, nan

import msgpack
import orjson
import pytest

from duecache.stream.model import RequestError, TooLargeError, UsageError
from duecache.stream.wire.records import Rules, id_of, key_of, to_request


def test_in_a_file_the_position_gives_time_and_id():
    request = to_request({"key": "a", "colour": "red", "weight": None}, Rules(), 1500)
    assert (request.time, request.deadline, request.id, request.weight, request.size) == (
        1.5,
        1.5,
        1500,
        1,
        1,
    )


@pytest.mark.parametrize(
    ("fields", "time", "deadline"),
    [
        ({"within": 2}, 100, 102),
        ({"time": 500, "within": 2}, 100, 102),
        ({"time": 90, "within": 2}, 90, 92),
        ({"deadline": 50}, 100, 100),
    ],
)
def test_live_times(fields, time, deadline):
    request = to_request({"key": "a", **fields}, Rules(), 7, now=100.0)
    assert (request.time, request.deadline, request.id) == (time, deadline, None)


@pytest.mark.parametrize(
    ("fields", "deadline"), [({}, 3), ({"within": 0}, 0), ({"deadline": 1}, 1), ({"delay": 1}, inf)]
)
def test_the_default_slack_fills_only_silence(fields, deadline):
    assert to_request({"key": "a", **fields}, Rules(default_within=3), 0).deadline == deadline


def test_weight_by_size_fills_only_silence():
    rules = Rules(weight_by="size")
    records = [{"size": 9}, {"size": 9, "weight": 0}, {}]
    assert [to_request({"key": "a", **record}, rules, 0).weight for record in records] == [9, 0, 1]


def test_a_key_larger_than_the_cache():
    assert to_request({"key": "a", "size": 10}, Rules(max_size=10), 0).size == 10
    with pytest.raises(TooLargeError, match=r"11 bytes.*capacity of 10"):
        to_request({"key": "a", "size": 11}, Rules(max_size=10), 0)


@pytest.mark.parametrize(("key", "text"), [(7, "7"), ("007", "007"), (1.5, "1.5"), (b"caf\xc3\xa9", "café")])
def test_keys_are_text(key, text):
    assert key_of({"key": key}) == text


@pytest.mark.parametrize("key", [None, "", True, [], {}, nan, b"\xff", "\udcff", "é" * 2049])
def test_bad_keys(key):
    with pytest.raises(RequestError, match="key"):
        to_request({"key": key}, Rules(), 0)


@pytest.mark.parametrize(
    "name", ["time", "deadline", "within", "weight", "size", "penalty", "delay", "index"]
)
@pytest.mark.parametrize("value", ["soon", True, nan, inf, {}, 10**40])
@pytest.mark.parametrize("now", [None, 100.0])
def test_a_bad_number_names_its_field(name, value, now):
    with pytest.raises(RequestError, match=name):
        to_request({"key": "a", name: value}, Rules(weight_by="size"), 0, now)


@pytest.mark.parametrize("id_", [0, -5, 2**64 - 1, 1.5, "", "é", [1, ["a"]], {"a": [1]}])
def test_an_id_is_hashable_and_echoes_in_both_encodings(id_):
    taken = id_of({"id": id_})
    assert taken in {id_of({"id": id_})}
    assert orjson.loads(orjson.dumps(taken)) == msgpack.unpackb(msgpack.packb(taken)) == id_


@pytest.mark.parametrize("id_", [2**64, -(2**63) - 1, nan, [inf], b"x", "\udcff", "x" * 4097])
def test_ids_that_cannot_be_echoed(id_):
    with pytest.raises(RequestError, match="id"):
        id_of({"id": id_})


@pytest.mark.parametrize("slack", [-1, nan, inf])
def test_a_wrong_default_slack_is_a_wrong_call(slack):
    with pytest.raises(UsageError, match="--default-within"):
        Rules(default_within=slack)
