"""Each parser against an independent writer, and against damage."""

import bz2
import csv
import gzip
import io
import json
import struct
from datetime import UTC, datetime

import msgpack
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from duecache.stream.logs.compression import CHUNK_BYTES, decompressed
from duecache.stream.logs.options import ReadOptions
from duecache.stream.logs.spelling.values import Numbers, Times
from duecache.stream.model import UsageError
from duecache.stream.wire.records import Rules

from support.formats import pieces, read, rows_of
from support.logs import HITS, text_of

cuts = st.lists(st.integers(0, 10_000), max_size=8)
keys = st.text('ab7é表 ,;\t"\n\\{}[]:', min_size=1, max_size=8).filter(str.strip)
records = st.lists(
    st.fixed_dictionaries({"key": keys, "size": st.integers(1, 10**9)}), min_size=1, max_size=50
)


def parsed(data, cuts):
    return [record for _place, record in rows_of(pieces(data, cuts))]


@given(records, st.sampled_from(",;\t|"), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), cuts)
def test_what_the_csv_module_writes(records, separator, encoding, cuts):
    text = io.StringIO()
    writer = csv.DictWriter(text, ["key", "size"], delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows(records)
    assert parsed(text.getvalue().encode(encoding), cuts) == records


@given(records, st.sampled_from([None, 0, 2]), cuts)
def test_what_the_json_module_writes(records, indent, cuts):
    records[-1]["delay"] = [[1, 2], [3, {"x": ["]"]}]]
    assert parsed(json.dumps(records, indent=indent, ensure_ascii=False).encode(), cuts) == records


@given(st.lists(st.tuples(st.sampled_from(range(3)), st.text("ab\n", max_size=30)), min_size=1), cuts)
def test_compressed_streams_joined_and_cut_anywhere(parts, cuts):
    compress = [gzip.compress, bz2.compress, zstandard.compress][parts[0][0]]
    data = b"".join(compress(text.encode()) + bytes(padding) for padding, text in parts)
    assert b"".join(decompressed(iter(pieces(data, cuts)))).decode() == "".join(text for _, text in parts)


@given(st.lists(st.tuples(*(st.integers(0, 2**bits - 1) for bits in (32, 64, 32))), min_size=1), cuts)
def test_oracle_traces(entries, cuts):
    data = b"".join(struct.pack("<IQIq", *entry, -1) for entry in entries)
    rows = rows_of(pieces(data, cuts), format="oracle-general")
    assert [(row["time"], int(row["key"]), row["size"]) for _place, row in rows] == entries


@given(st.text('ab/"\\é [];', min_size=1), st.integers(0, 2**31), st.integers(0, 10**12), cuts)
def test_access_logs(path, time, size, cuts):
    escaped = "".join(chr(byte) if byte in b"ab/ [];" else f"\\x{byte:02X}" for byte in path.encode())
    stamp = f"{datetime.fromtimestamp(time, UTC):%d/%b/%Y:%H:%M:%S %z}"
    line = f'host:80 ::1 - me [{stamp}] "GET /{escaped} HTTP/1.1" 200 {size} "-" "-" 0.1\n'
    assert parsed(line.encode(), cuts) == [{"key": f"host/{path}", "time": time, "size": size}]


@given(st.integers(0, 10**12), st.integers(0, 4), st.sampled_from(["", "group", " ", "'"]), st.booleans())
def test_numbers_in_any_locale(digits, decimals, group, comma):
    text = f"{digits / 10**decimals:_.{decimals}f}"
    spelled = text.replace(".", ",."[not comma]).replace("_", ",."[comma] if group == "group" else group)
    numbers = Numbers(ReadOptions(decimal="comma" if comma else "point"), ";")
    assert numbers.read("weight", spelled) == float(text)


@given(
    st.integers(946_684_800, 2**31),
    st.sampled_from(
        ["%Y-%m-%dT%X%z", "%d/%m/%Y %X", "%d.%m.%y %X", "%Y/%m/%d %X", "%c", "%d %B %Y %I:%M:%S %p"]
    ),
)
def test_dates(seconds, pattern):
    options = ReadOptions(date_order="dmy")
    text = datetime.fromtimestamp(seconds, UTC).strftime(pattern)
    assert Times(options, Numbers(options, ",")).read("time", text, None) == seconds


spelled = st.sampled_from(
    ["1", "1.10", "-0", '"2"', "null", "true", "1700000000000", "1e30", "[[1, 2]]", "{}"]
)
names = st.sampled_from(["key", "time", "deadline", "size", "series", "id", "cost", "other"])


@given(st.lists(st.dictionaries(names, spelled, max_size=2), min_size=1, max_size=4))
def test_lines_read_together_mean_what_they_mean_one_by_one(members):
    bodies = (
        ",".join(f'"{name}":{text}' for name, text in {"key": '"a"', **each}.items()) for each in members
    )
    lines = [f"{{{body}}}\n".encode() for body in bodies]
    together = rows_of([b'{"key": "first"}\n', b"".join(lines)])
    one_by_one = rows_of([b'{"key": "first"}\n', b"".join(lines) + b"# A remark ends the quick way.\n{}\n"])
    assert repr(together) == repr(one_by_one[:-1])


numbers = st.sampled_from(
    ["0", "-1", "2", "2.5", "1e400", "1700000000000", "null", "true", '"3"', "[[1, 2]]"]
)
fields = st.sampled_from(["time", "deadline", "within", "weight", "size", "penalty", "delay", "index", "id"])
rules = st.builds(
    Rules, st.sampled_from([0, 1.5]), st.sampled_from(["one", "size"]), st.sampled_from([None, 1])
)


@given(st.lists(st.dictionaries(fields, numbers, max_size=2), min_size=1, max_size=2), rules)
def test_the_quick_way_gives_the_requests_of_the_general_way(tmp_path_factory, members, rules):
    bodies = (",".join(f'"{n}":{text}' for n, text in {"time": "7", **each}.items()) for each in members)
    first = '{"key":"a","time":1}'.ljust(CHUNK_BYTES - 1)  # The first read goes the general way.
    text = first + "\n" + "".join(f'{{"key":"b",{body}}}\n' for body in bodies)
    quick, general = (read(tmp_path_factory.getbasetemp(), text + end, rules=rules) for end in ("", "# x\n"))
    assert (repr(quick.requests), quick.said) == (repr(general.requests), general.said)
    for count in ("taken", "sizeless", "expired", "rejected"):
        assert getattr(quick.trace.findings, count) == getattr(general.trace.findings, count)


SAMPLES = [
    bytes(30) + b"x" * 170 + msgpack.packb({"key": "a"}) * 4,
    text_of("caddy", HITS[:1]).encode(),
    text_of("cloudfront", HITS[:2]).encode(),
    f"<1>Jul  1 12:00:00 a b: {text_of('haproxy', HITS[:1])}".encode() * 2,
    b'time;key;size;deadline_ms\n1,5;"a\nb";1.200;500\n03/05/2024 10:00;c;7;9\n',
    b'{"key": 1.10, "time": "2024-03-05", "delay": [[1, 2]]}\n{"url": "/a?CMCD=dl%3D1"}\n',
    b'[{"key": "a", "x": [{"y": "\\""}]},\n {"key": "b"}]',
    b'::1 - - [14/Nov/2023:23:13:20 +0100] "GET /a?CMCD=bl=(1) HTTP/1.1" 200 5\n' * 2,
    msgpack.packb({"key": "a", "time": 1.5}) * 3,
    struct.pack("<IQIq", 1, 2, 3, -1) * 3,
    "a\r\nb\r\n".encode("utf-16"),
]
edits = st.lists(st.tuples(st.integers(0, 200), st.integers(0, 3), st.binary(max_size=2)), max_size=4)


def outcome(chunks):
    try:
        return repr(rows_of(chunks))
    except UsageError as error:
        return str(error)


@given(st.sampled_from(SAMPLES), edits, cuts)
def test_damage_is_never_a_crash_and_cutting_changes_nothing(tmp_path_factory, data, edits, cuts):
    for at, length, insert in edits:
        at %= len(data) + 1
        data = data[:at] + insert + data[at + length :]
    assert outcome(pieces(data, cuts)) == outcome([data])
    try:
        assert read(tmp_path_factory.getbasetemp(), data).requests
    except UsageError as error:
        assert "\n" not in str(error)
