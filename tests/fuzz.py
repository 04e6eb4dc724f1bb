"""Fuzzing the parsers with atheris: `python tests/fuzz.py GROUP [libFuzzer flags]`."""

import gzip
import lzma
import os
import posixpath
import struct
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

import atheris
import msgpack
import orjson
import zstandard

with atheris.instrument_imports(include=["duecache"]):
    from duecache.stream import urls
    from duecache.stream.logs.dialects.lineformat import users_format
    from duecache.stream.logs.following.bookmark import Store
    from duecache.stream.logs.following.tail import Tail
    from duecache.stream.logs.options import ReadOptions, parse_columns, parse_where
    from duecache.stream.logs.parser import Parser
    from duecache.stream.logs.trace import Trace
    from duecache.stream.model import RequestError, UsageError
    from duecache.stream.wire import cmcd
    from duecache.stream.wire.decoder import Decoder
    from duecache.stream.wire.records import Lost, Rules, to_request
    from duecache.video.series import SeriesRule

from support.logs import HITS, LOGS, text_of

OPTIONS = [
    *[ReadOptions(series=SeriesRule().place)] * 8,
    ReadOptions(columns=parse_columns("key=request.host+request.uri"), where=(parse_where("status=2*"),)),
    ReadOptions(where=(parse_where("host!=b.test"),), ignore_args=frozenset("z"), pass_through=True),
    ReadOptions(log_format='$a - $b [$time_local] "$request" $status $body_bytes_sent "$http_range"'),
    *(ReadOptions(format=name) for name in ("json", "csv", "tsv", "msgpack", "access-log", "oracle-general")),
    *(ReadOptions(columns=parse_columns(spec)) for spec in ("time,key", "key=url,size=3", "key=1,delay=2")),
    ReadOptions(encoding="cp932", time_unit="excel", decimal="comma"),
    ReadOptions(rules=Rules(1, "size", 100), time_unit="ms", date_order="mdy", reorder_window=0),
]
RECORD = {"key": "a", "time": 1.5, "within": 2, "delay": [[1, 2]], "series": 1, "index": 2, "id": [{"a": 1}]}
STREAMS = [(orjson.dumps(RECORD) + b"\n") * 2, msgpack.packb(RECORD) * 2]
FILES = [
    *STREAMS,
    orjson.dumps([RECORD, {"url": "/a?CMCD=dl%3D1", "ts": "2024-03-05T10:00Z"}], option=orjson.OPT_INDENT_2),
    b'sep=;\nTitle\ntime;key;size;deadline_ms;delay\n1,5;"a\nb";1.200;500;[[1,2]]\n3;c;7;9;\nTotal;1;2;3;4\n',
    b"date,time,url,id,index\n03/05/2024,10:00:02,/a,1,2\n15 Mar 2024,9:05 PM GMT+1,/b,x,3\n",
    b"ts\tobj\twithin\n45366.4166898148\ta\t0:01:00\n1700000000000\tb\t1 234\n20240315100002\tc\t1e3\n",
    b"#Fields: date time cs-uri-stem\n2024-03-15 10:00:02 /a\n",
    b'::1 - - [14/Nov/2023:23:13:20 +0100] "GET /a\\x22?CMCD=bl=(1) HTTP/1.1" 200 5\n' * 2,
    *(text_of(name, HITS[3:7:3]).encode() for name in LOGS),
    b'{"url":"/1.ts","status":206,"range":"bytes=0-9","content_range":"bytes 0-9/20","bytes":10,"time":1}\n',
    b'{"log":"1.5 [1 lua] \\"MGET\\" \\"a\\" \\"b\\"\\n"}\n' * 2,
    b"2030-01-01T00:00:00Z stdout P key,op,op_count\n2030-01-01T00:00:00Z stdout F ,size\na,GET,2,5\n",
    b"<1>Jul  1 12:00:00 a b: [notice] up\n<1>Jul  1 12:00:00 a b: " + text_of("haproxy", HITS[:1]).encode(),
    struct.pack("<IQIq", 1, 2, 3, -1) * 3,
    "a\r\nb\r\n".encode("utf-16"),
    *(compress(STREAMS[0]) for compress in (gzip.compress, lzma.compress, zstandard.compress)),
]
FORMAT = b"""log_format a '$host$uri$is_args$args "$request" ' "${status}x$b";\na/b?c "GET /" 200x1"""
STATE = (
    b'{"version":1,"files":[{"inode":1,"offset":2,"line":1,"taken":1,"header":"key","options":{"format":"csv"},'
    b'"head":"2:87428fc522803d31065e7bce3cf03fe4","tail":"2:87428fc522803d31065e7bce3cf03fe4"}],'
    b'"finished":["0:"],"modified_ns":0}'
)
WEB = [
    b'bl=(5000 3;v),dl=1.23456,su,pr=1.5,nor=("../a/3.m4v";r="1-2"),sid="x",ot=v,v=2,d=@1,bs=?0',
    b"a=1&CMCD=nor%3D%22..%252Fa%22%2Cnrr%3D%221-%22\n/v/a/1.m4s",
    b"https://me:pw@origin.test:8443/base/a/%2e./b;c?d=1#e",
]


def cut(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def rows_of(chunks, options):
    parser, rows = Parser(options, len), []
    try:
        for chunk in chunks:
            rows += parser.feed(chunk)
            if rows and type(rows[-1][1]) is Lost:
                return "lost"
        rows += parser.close()
    except UsageError as error:
        return str(error)
    return repr(rows)


def files(choice, size, data):
    """However it is cut, a file reads the same; and it gives requests in order, or a one-line error."""
    options = OPTIONS[choice % len(OPTIONS)]
    assert rows_of(cut(data, size), options) == rows_of([data], options)
    Path("input").write_bytes(data)
    said = []
    try:
        times = [request.time for request in Trace("input", options, said.append)]
        assert times and times == sorted(times)
    except UsageError as error:
        said.append(str(error))
    assert not any("\n" in message for message in said)


def wire(_choice, size, data):
    """However it is cut, a connection reads the same; and whatever is taken can be answered."""
    results = []
    for chunks in (cut(data, size), [data]):
        decoder = Decoder()
        records = [record for chunk in chunks for record in decoder.feed(chunk)] + decoder.close()
        results.append(repr(records))
    assert results[0] == results[1]
    for record in records:
        try:
            if not isinstance(record, dict):
                raise RequestError(record.reason)
            request = to_request(record, Rules(), 0, 1.0)
            decoder.encode({"key": request.key, "id": request.id})
            hash(request.id)
        except RequestError as error:
            decoder.encode({"reason": str(error)})


def log_format(_choice, _size, data):
    """Any text is a format or is refused, and what it reads is in the line."""
    format_, _, line = data.decode(errors="replace").partition("\n")
    with suppress(UsageError):
        found = users_format(format_).read(line)
        assert found is None or all(value in line for value in found[1].groups())


def state(_choice, _size, data):
    """A state file is refused, or can be resumed from and saved again."""
    Path("log").write_bytes(b"a\nb\nc\n")
    Path("state").write_bytes(data)
    with (
        suppress(UsageError),
        closing(Store(Path("state"))) as store,
        closing(Tail("log", ReadOptions(), store.load())) as tail,
    ):
        while cursor := tail.poll():
            cursor.rows.clear()
        store.save(tail.bookmark)


def web(_choice, _size, data):
    """CMCD never raises, and no text leads outside a base. Nothing is fetched."""
    text, _, path = data.decode(errors="surrogateescape").partition("\n")
    for said in (cmcd.parse(text), cmcd.from_request({"cmcd-request": path}, text)[0]):
        assert said.urgent or said.within > 0
        for hint in said.hints:
            if (target := hint.resolve(path or "/a/b/c")) is not None:
                assert target.startswith("/") and not target.startswith("//")
                assert ".." not in unquote(target.partition("?")[0]).split("/")
    urls.redacted(text)
    with suppress(UsageError):
        urls.BaseUrl(text)
    base = urls.BaseUrl("https://origin.test:8443/base")
    for make in (base.for_key, base.for_target, lambda text: base.for_redirect(base.url + "a/b", text)):
        with suppress(RequestError):
            url = make(text.encode(errors="replace").decode() if make == base.for_key else text)
            assert url.startswith(base.url) and url.isascii() and url.isprintable()
            assert (posixpath.normpath(unquote(urlsplit(url).path)) + "/").startswith(base.path)


GROUPS = {
    "files": (files, FILES),
    "format": (log_format, [FORMAT]),
    "wire": (wire, STREAMS),
    "state": (state, [STATE]),
    "web": (web, WEB),
}

if __name__ == "__main__":
    target, seeds = GROUPS[sys.argv[1]]
    findings = f"-artifact_prefix={os.getcwd()}/"
    os.chdir(tempfile.mkdtemp(prefix="duecache-fuzz-"))
    os.mkdir("corpus")
    for number, seed in enumerate(seeds):
        Path("corpus", str(number)).write_bytes(b"\0\6" + seed)
    atheris.Setup(
        [sys.argv[0], findings, "-max_len=1000", "-timeout=20", *sys.argv[2:], "corpus"],
        lambda data: len(data) > 2 and target(data[0], data[1] + 1, data[2:]),
    )
    atheris.Fuzz()
