import json
import tracemalloc

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from duecache.stream.model import MAX_RECORD_BYTES
from duecache.stream.wire.decoder import Decoder, Unreadable

from support.formats import pieces

A, B = {"key": "a"}, {"key": "b"}


def line(value):
    return json.dumps(value).encode() + b"\n"


def decode(*chunks):
    decoder = Decoder()
    return [record for chunk in chunks for record in decoder.feed(chunk)] + decoder.close()


def nested(depth):
    return {"key": "a", "x": json.loads("[" * (depth - 1) + "]" * (depth - 1))}


def of_length(encode, length):
    overhead = len(encode({"key": "a", "x": "x" * 70_000}).rstrip(b"\n")) - 70_000
    return {"key": "a", "x": "x" * (length - overhead)}


both = pytest.mark.parametrize("encode", [line, msgpack.packb])
cuts = st.lists(st.integers(0, 10_000), max_size=8)
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(-1e9, 1e9)
    | st.text(max_size=40),
    lambda inner: st.lists(inner, max_size=20) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=8,
)


@both
@given(st.lists(st.fixed_dictionaries({"key": st.text(), "x": values}), max_size=5), cuts)
def test_records_survive_any_cutting(encode, records, cuts):
    assert decode(*pieces(b"".join(map(encode, records)), cuts)) == records


@given(st.sampled_from([line(A), msgpack.packb(A), b""]), st.binary(max_size=60), cuts)
def test_noise_decodes_the_same_however_it_is_cut(start, noise, cuts):
    assert repr(decode(*pieces(start + noise, cuts))) == repr(decode(start + noise))


def test_every_msgpack_type_is_measured_rightly():
    blobs = [b"x" * length for length in (0, 1, 2, 3, 4, 8, 16, 31, 32, 256, 70_000)]
    numbers = [sign * 2**bits for bits in (4, 7, 8, 16, 32, 63) for sign in (1, -1)]
    others = [1.5, None, True, list(range(20)), [0] * 70_000, {str(n): n for n in range(70_000)}]
    for value in [
        *blobs,
        *(b.decode() for b in blobs),
        *(msgpack.ExtType(5, b) for b in blobs),
        *numbers,
        *others,
    ]:
        record = {"key": "a", "x": value}
        data = msgpack.packb(record) + msgpack.packb(B)
        assert decode(*pieces(data, range(16))) == [record, B]


@both
def test_answers_use_the_connections_encoding(encode):
    decoder = Decoder()
    decoder.feed(encode(A)[:1])
    assert decoder.encode(B) == (b'{"key":"b"}\n' if encode is line else msgpack.packb(B))


@both
def test_an_answer_may_hold_a_subclass_of_str(encode):
    class Text(str):
        pass

    decoder = Decoder()
    decoder.feed(encode(A))
    assert decoder.encode({"key": Text("b")}) == decoder.encode(B)


@pytest.mark.parametrize("number", ["1.10", "1e3", "1E+3", "-0", "7", "0.0", "1" * 30, "1.0"])
def test_a_json_number_keeps_its_spelling_as_a_key(number):
    [record] = decode(b'{"time": 1.50, "x": {"key": 2.0}, "key": %s}' % number.encode())
    assert (str(record["key"]), record["time"]) == (number, 1.5)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (b'{"key": ', "not valid JSON"),
        (b'{"key": "\xff"}', "UTF-8"),
        (b'{"key": "a", "id": 100000000000000000000000}', "64 bits"),
        (b"[1]", "expected a JSON object"),
        (b"[" * 100_000, "limit of 16"),
        (b'{"x":' * 100_000 + b"1" + b"}" * 100_000, "limit of 16"),
        (b"x" * (3 << 20), "limit of 1048576"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_good_bad_good_in_json_lines(bad, cause):
    data = b"\xef\xbb\xbf" + line(A) + bad + b"\r\n \n" + line(B).strip()
    first, second, third = decode(*pieces(data, range(0, len(data), 70_001)))
    assert (first, third) == (A, B)
    assert cause in second.reason


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (msgpack.packb([1]), "expected a msgpack map"),
        (line(A), "expected a msgpack map"),
        (b"\x81\xa1t\xd5\xff\0\0", "not valid msgpack"),
        (b"\x91" * 100_000 + b"\1", "limit of 16"),
        (msgpack.packb({"key": "x" * (3 << 20), "after": [1]}), "limit of 1048576"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_good_bad_good_in_msgpack(bad, cause):
    first, second, third = decode(msgpack.packb(A) + bad + msgpack.packb(B))
    assert (first, third) == (A, B)
    assert cause in second.reason


def test_bad_text_and_odd_names_in_msgpack_leave_the_id_readable():
    bad = b"\x83\xa3key\xa1\xff\xa2id\x07\x91\x01\x02"
    assert decode(bad + msgpack.packb({b"key": "b"})) == [{"key": "\udcff", "id": 7}, B]


@both
def test_the_limits_are_exact(encode):
    deepest, longest = nested(16), of_length(encode, MAX_RECORD_BYTES)
    records = [deepest, nested(17), longest, of_length(encode, MAX_RECORD_BYTES + 1), B]
    data = b"".join(map(encode, records))
    for chunks in ([data], pieces(data, [*range(80), *range(0, len(data), 4096)])):
        taken = [record for record in decode(*chunks) if not isinstance(record, Unreadable)]
        assert taken == [deepest, longest, B]


@pytest.mark.parametrize("header", [b"\xdb", b"\xc6", b"\xc9", b"\xdd", b"\xdf"])
def test_a_header_that_claims_two_gibibytes_is_refused_at_once(header):
    decoder = Decoder()
    good, bad = decoder.feed(msgpack.packb(A) + b"\x81\xa3key" + header + b"\x80\0\0\0")
    assert good == A
    assert "limit" in bad.reason
    assert decoder.broken
    assert decoder.feed(msgpack.packb(B)) == decoder.close() == []


def test_an_endless_line_is_refused_at_once_and_not_kept():
    decoder, chunk = Decoder(), b"x" * 65536
    tracemalloc.start()
    refusals = [count for count in range(1000) if decoder.feed(chunk)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refusals == [16]
    assert peak < 4 << 20
    assert decoder.feed(b"\n" + line(B)) == [B]


def test_a_cut_off_msgpack_record_is_reported():
    good, bad = decode(msgpack.packb(A) + msgpack.packb(B)[:-1])
    assert good == A
    assert "cut off" in bad.reason


def test_the_body_of_an_http_request_is_not_obeyed():
    [refusal] = decode(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\n" + line({"op": "invalidate", "key": "a"}))
    assert "not HTTP" in refusal.reason
