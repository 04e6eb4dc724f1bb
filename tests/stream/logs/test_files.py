"""Every format and compression, recognised from the content alone."""

import bz2
import gzip
import json
import lzma
import os
import struct
import subprocess
import sys
import tarfile
import tracemalloc

import msgpack
import pytest
import zstandard

from duecache.stream.logs.options import ReadOptions
from duecache.stream.logs.parser import Parser
from duecache.stream.logs.text import formats as text
from duecache.stream.logs.trace import Trace
from duecache.stream.model import UsageError
from duecache.stream.wire.records import Rules

from support.formats import read

RECORDS = [{"time": 1_700_000_000 + n, "key": str(n % 7), "size": 100 + n % 7} for n in range(60)]
EXPECTED = [
    (r["key"], r["time"], r["time"], 1, r["size"], None, None, None, n) for n, r in enumerate(RECORDS)
]
ENTRY = '10.0.0.1 - - [14/Nov/2023:23:13:20 +0100] "{}" {} {} "-" "Player/1.0 [en]"\n'


def joined(pattern):
    return "".join(pattern.format(**record) for record in RECORDS).encode()


def oracle(records):
    return b"".join(struct.pack("<IQIq", r["time"], int(r["key"]), r["size"], -1) for r in records)


FORMATS = {
    "jsonl": "".join(json.dumps(record) + "\n" for record in RECORDS).encode(),
    "json": json.dumps(RECORDS).encode(),
    "msgpack": b"".join(map(msgpack.packb, RECORDS)),
    "csv": b"time,key,size\n" + joined("{time},{key},{size}\n"),
    "tsv": b"size\tkey\ttime\n" + joined("{size}\t{key}\t{time}\n"),
    "oracle-general": oracle(RECORDS),
}
COMPRESSORS = {
    "gzip": gzip.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": lambda data: bz2.compress(data, 1),
    "zstd": zstandard.compress,
}
each_compressor = pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS.values()], ids=["plain", *COMPRESSORS])
def test_every_format_gives_the_same_requests(tmp_path, name, compress):
    for format_ in ("auto", name):
        reading = read(tmp_path, compress(FORMATS[name]), format=format_)
        assert (reading.table, reading.said, reading.trace.fraction()) == (EXPECTED, [], 1)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(RECORDS, indent=2),
        "// exported\n" + json.dumps(RECORDS, indent=0),
        "".join(json.dumps(record, indent=2) + "\n" for record in RECORDS),
        json.dumps(RECORDS[:9]) + json.dumps(RECORDS[9:]),
        b"# time, object, size\n" + joined("{time}, {key}, {size}\n"),
        b"time  id\tobj size\n" + joined("{time}  \tnull {key} {size}\n").replace(b"null", b'""'),
        b"time|key|size\n" + joined("{time}|{key}|{size}\n"),
    ],
    ids=["pretty", "remark", "jq", "two arrays", "commented header", "blanks", "bars"],
)
def test_near_relatives(tmp_path, content):
    assert read(tmp_path, content).table == EXPECTED


@pytest.mark.parametrize("first_byte", range(256))
def test_an_oracle_trace_may_start_with_any_byte(tmp_path, first_byte):
    for high in (0, 0x6553F100, 0x6161A200):
        records = [{**record, "time": high + first_byte} for record in RECORDS[:10]]
        assert read(tmp_path, oracle(records)).keys == [record["key"] for record in records]


def test_one_key_a_line(tmp_path):
    keys = ["007", "7", "7.0", "a b", "/x?y=1,2", "{user}:1", "[a]", "#1", "key", "size", "Total"]
    reading = read(tmp_path, "\n\n".join(keys).replace("\n\nkey", "\nkey") + "\n")
    assert reading.keys == keys
    assert reading.column("time") == [n / 1000 for n in range(len(keys))]


def test_remarks_and_padding_are_not_part_of_any_key(tmp_path):
    assert read(tmp_path, "# made on Tuesday\nfirst-key\na\0b\nab\0\0\n" + "c\n" * 99).keys[:3] == [
        "first-key",
        "a\0b",
        "ab",
    ]


@pytest.mark.parametrize("separator", ["\t", " "])
def test_a_w3c_log(tmp_path, separator):
    top = "#Version: 1.0\n#Fields: date time sc-bytes cs-uri-stem\n"
    row = separator.join(["2023-11-14", "22:13:20", "392", "/a"]) + "\n"
    reading = read(tmp_path, (top + row) * 2)
    assert [(r.key, r.time, r.size) for r in reading.requests] == [("/a", 1_700_000_000, 392)] * 2
    assert reading.said == []


@pytest.mark.parametrize(
    ("content", "columns", "keys", "said"),
    [
        ("1,a\n2,b\ntime,key\n3,c\n", {}, ["c"], "line 3 is taken as the header"),
        ("when,what\n1,a\n", {"key": "2"}, ["a"], "line 1 is taken as a header"),
        ("GET a\nGET b\n", {}, ["GET a", "GET b"], "each whole line is read as a key"),
        ("key,Size (MB)\na,5\n", {}, ["a"], "'Size (MB)' is not used"),
        ('{"key": "a", "time": 0.3, "timestamp": 9}\n' * 2, {}, ["a", "a"], "'timestamp' is not used"),
        ("key,time\na,\nb,5\n", {}, ["a", "b"], "line 2 has no time"),
    ],
)
def test_a_guess_that_could_be_wrong_is_said_once(tmp_path, content, columns, keys, said):
    reading = read(tmp_path, content, columns=columns)
    [message] = reading.said
    assert reading.keys == keys
    assert said in message


def test_a_single_column_may_have_a_header(tmp_path):
    assert read(tmp_path, 'URL\n/a,b\n"/c"\n').keys == ["/a,b", "/c"]
    assert read(tmp_path, "key\na\n", format="keys").keys == ["key", "a"]


def test_an_access_log(tmp_path):
    entries = [
        ("GET /v/1.m4s?sig=a%2F&CMCD=bl%3D9000%2Cdl%3D2500 HTTP/1.1", 200, 5000),
        (r"GET /v/2.m4s?CMCD=bl=4000,sid=\x22a\x22 HTTP/2.0", 200, 6000),
        ("POST /login HTTP/1.1", 200, 10),
        ("GET /gone HTTP/1.1", 404, 150),
        (r"\x16\x03\x01", 400, 0),
        ("GET /v/2.m4s HTTP/1.1", 304, "-"),
        ("GET /v/2.m4s?CMCD=broken%3 HTTP/1.1", 206, 10),
        (r"HEAD /caf\xC3\xA9\"\xFF HTTP/1.0", 200, 0),
    ]
    content = "".join(ENTRY.format(*entry) for entry in entries) + "nonsense\n"
    reading = read(tmp_path, content, rules=Rules(default_within=1))
    assert [(r.key, r.time, r.deadline - r.time, r.size) for r in reading.requests] == [
        ("/v/1.m4s?sig=a%2F", 1_700_000_000, 2.5, 5000),
        ("/v/2.m4s", 1_700_000_000, 4, 6000),
        ("/v/2.m4s", 1_700_000_000, 1, 6000),
        ("/v/2.m4s", 1_700_000_000, 1, 6000),
        ('/caf%C3%A9"%FF', 1_700_000_000, 1, 1),
    ]
    assert (reading.trace.ignored, reading.trace.rejected) == (3, 1)
    assert reading.said[0].startswith("line 9: not an access log entry")


def test_an_nginx_log_in_json(tmp_path):
    entry = {
        "time_local": "14/Nov/2023:23:13:20 +0100",
        "request": "GET /a?CMCD=dl%3D500 HTTP/1.1",
        "body_bytes_sent": "12",
    }
    assert read(tmp_path, json.dumps(entry)).table[0][:5] == ("/a", 1.7e9, 1.7e9 + 0.5, 1, 12)


def test_a_block_traces_op_is_just_a_column(tmp_path):
    reading = read(tmp_path, "version,time,op,size,lbn\n1,56,2a,512,042\n1,57,pin,512,9\n1,58,28,512,42\n")
    assert reading.keys == ["042", "42"]
    assert reading.said == ["line 3: op pin is a message for a running server, not a request"]


def test_bad_records_keep_their_positions_and_the_first_few_are_reported(tmp_path):
    reading = read(tmp_path, 'oops\n{"key": "a"}\n\n' + '{"key": "b", "weight": -1}\n' * 9 + '{"key": "c"}')
    assert [(r.key, r.id, r.time) for r in reading.requests] == [("a", 1, 0.001), ("c", 11, 0.011)]
    assert (reading.trace.rejected, len(reading.said)) == (10, 5)
    assert reading.said[1] == "line 4: weight must be 0 or more, not -1"


def test_strict_stops_at_the_first(tmp_path):
    with pytest.raises(UsageError, match="input: line 2: key is empty"):
        read(tmp_path, '{"key": "a"}\n{"key": ""}\noops\n', strict=True)


@pytest.mark.parametrize("bad", ['{"key": "x}', '{"key": "x"', '{"key": x}', "17", '"text"', "[[1]]", "}"])
def test_a_bad_element_of_an_array_costs_no_other(tmp_path, bad):
    reading = read(tmp_path, f'[\n{{"key": "a"}},\n{bad},\n{{"key": "b", "delay": [[1, 2]]}}\n]')
    assert (reading.keys, reading.trace.rejected) == (["a", "b"], 1)
    assert reading.said[0].startswith("line 3: ")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        ("\n \n", "it is empty"),
        ("[]", "it is empty"),
        ("key,time\n", "it is empty but for a header"),
        ('{"name": "a"}\n', "'name'.*--columns key="),
        ("when,what\n1,a\n", "--columns key=NAME"),
        ("1 17 512\n2 18 512\n", "--columns key=NAME"),
        ("1 abc 512\n2 def 512\n", "--columns key=NAME"),
        ("10.0.0.1 [14/Nov/2023:23:13:20 +0100] GET /a 200 5\n", "--columns key=NAME"),
        ("<!DOCTYPE html>\n<p>Not found\n", "HTML"),
        (tarfile.TarInfo("the-requests-of-last-tuesday.csv").tobuf() + b"a\n", "tar archive"),
        ("key,size" + ",x" * 20_000 + "\n", "limit of 16384 columns"),
        ("time,size\n1,2\n", "no key among the columns 'time', 'size'"),
        ("key,key,time\na,b,1\n", "two columns are named 'key'"),
        (ENTRY.format("POST / HTTP/1.1", 200, 1), "GET or HEAD"),
        (b"PK\3\4" + bytes(50), "zip archive or a spreadsheet"),
        (bytes(5000), "not text"),
        (b"\xdb\x80\0\0\0", "limit of 1048576"),
        (b"\x81\xa3key\xdb\x80\0\0\0", "limit of 1048576"),
        (b"\xdd\x7f\xff\xff\xff", "limit of 1048576"),
        (b"\xdb" + (2 * 10**9).to_bytes(4) + b"x" * 500, "limit of 1048576"),
        (b"\x91" * 100_000, "limit of 16"),
        ("[" * 100_000, "limit of 16"),
        ('{"a":' * 100_000, "limit of 16"),
        ("x" * (2 << 20), "limit of 1048576"),
        pytest.param(
            gzip.compress(gzip.compress(gzip.compress(b"a\n"))), "compressed more than", id="nested"
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_unusable_input_gets_one_line_that_names_the_cause(tmp_path, content, cause):
    (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
    said = []
    with pytest.raises(UsageError, match=cause) as raised:
        list(Trace(str(tmp_path / "input"), report=said.append))
    assert "\n" not in str(raised.value)
    assert said == []


def test_a_file_that_cannot_be_opened(tmp_path):
    for path, cause in ((tmp_path / "no\nne", "No such file"), (tmp_path, "the folder has no files")):
        with pytest.raises(UsageError, match=f"^.*{cause}"):
            list(Trace(str(path)))


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_off_file_loses_only_its_last_record_and_says_so(tmp_path, name):
    reading = read(tmp_path, FORMATS[name][: -12 if name == "tsv" else -7])
    assert reading.table == EXPECTED[:-1]
    assert (reading.trace.rejected, reading.trace.cut_off) == (1, True)
    assert "cut off" in reading.said[0]
    with pytest.raises(UsageError, match="cut off"):
        read(tmp_path, FORMATS[name][: -12 if name == "tsv" else -7], strict=True)


def test_a_cut_that_leaves_a_valid_row_is_still_mentioned(tmp_path):
    assert "no line end" in read(tmp_path, FORMATS["csv"][:-2]).said[0]
    assert "closing bracket" in read(tmp_path, FORMATS["json"][:-1]).said[0]


def test_a_cut_is_reported_however_many_bad_records_came_before(tmp_path):
    assert "cut off" in read(tmp_path, '{"key": 1}\n' + "{}\n" * 9 + '{"key": "a').said[-1]


@each_compressor
def test_joined_streams_then_a_cut_off_one(tmp_path, compress):
    whole = compress(b"a\nb") + compress(b"") + compress(b"c\n") + bytes(8)
    assert read(tmp_path, whole).keys == ["a", "bc"]
    for ending, cause in ((compress(b"d" * 99)[:-3], "cut off"), (b"rubbish" * 9, "damaged")):
        reading = read(tmp_path, whole + ending)
        assert (reading.keys, reading.trace.rejected) == (["a", "bc"], 1)
        assert cause in reading.said[0]


@each_compressor
@pytest.mark.parametrize("array", [False, True])
def test_a_compressed_bomb_is_refused_in_bounded_memory(tmp_path, compress, array):
    start, end = (b'[{"key":"a"},{"key":"', b'"}]') if array else (b"a\n", b"\nb\n")
    bomb = compress(start) + compress(b"x" * (4 << 20)) * 12 + compress(end)
    tracemalloc.start()
    reading = read(tmp_path, bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert reading.keys == (["a"] if array else ["a", "b"])
    assert "limit of 1048576" in reading.said[0]
    assert peak < 24 << 20


def test_a_first_line_is_refused_as_soon_as_it_is_too_long():
    [(place, refusal)] = Parser(ReadOptions(), print).feed(b"x" * (2 << 20))
    assert (place, "limit of 1048576" in refusal.reason) == (1, True)


@pytest.mark.parametrize(
    ("start", "end"), [('{"key": "a"}', "{}"), ('[{"key": "a"},', "{}]"), ("key,size\na,1", ",1")]
)
def test_lines_are_counted_through_a_long_blank(tmp_path, start, end):
    place = 200_001 + start.count("\n")
    assert read(tmp_path, start + "\n" * 200_000 + end + "\n").said[0].startswith(f"line {place}: ")


def test_a_line_without_end_stops_the_reading(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_SKIP", 2 << 20)
    reading = read(tmp_path, b"a\n" + b"x" * (3 << 20) + b"\nb\n")
    assert (reading.keys, reading.trace.cut_off) == (["a"], True)


def test_a_decompressor_may_not_ask_for_much_memory(tmp_path):
    frame = b"\x28\xb5\x2f\xfd\x00\xa8" + b"\x11\0\0a\n"  # a window of 2 GiB
    with pytest.raises(UsageError, match="limit of 128 MiB"):
        read(tmp_path, frame)


@pytest.mark.parametrize("first", [b'{"key": "a"}\n', msgpack.packb({"key": "a"}), b"key,size\na,1\n"])
def test_standard_input_is_read_as_it_comes(first):
    script = "from duecache.stream.logs.trace import Trace\nfor r in Trace('-'): print(r.key, flush=True)"
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        os.write(child.stdin.fileno(), first)
        assert child.stdout.readline() == b"a\n"
    assert child.returncode == 0
