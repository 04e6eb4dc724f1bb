"""Servers' logs need no flag, and one rule makes requests of them all."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from duecache.stream.logs.findings import LeftOut
from duecache.stream.logs.options import ReadOptions, parse_columns, parse_where
from duecache.stream.logs.parser import Parser
from duecache.stream.model import UsageError
from duecache.video.series import SeriesRule

from support.formats import pieces, read, rows_of
from support.logs import HITS, LOGS, START, Hit, caddy, combined, expected, lines_of, text_of

WRAPPERS = {
    "docker": lambda line: json.dumps(
        {"log": line + "\n", "stream": "stdout", "time": "2030-01-01T00:00:00Z"}
    ),
    "journald": lambda line: json.dumps({"__CURSOR": "s=1", "PRIORITY": "6", "MESSAGE": line}),
    "cri": lambda line: f"2030-01-01T00:00:00.123456789Z stdout F {line}",
    "syslog": lambda line: f"Jan  1 00:00:00 edge web[41]: {line}",
    "syslog on the wire": lambda line: f"<190>Jan  1 00:00:00 web: {line}",
    "rsyslog": lambda line: f"2030-01-01T00:00:00.5+01:00 edge web: {line}".replace("\t", "#011"),
    "rfc 5424": lambda line: f'<134>1 2030-01-01T00:00:00Z edge web 41 - [o ip="::1"] {line}',
    "compose": lambda line: f"web-1  | {line}",
    "timestamps": lambda line: f"2030-01-01T00:00:00.123456789Z {line}",
    "syslog in docker": lambda line: WRAPPERS["docker"](WRAPPERS["syslog on the wire"](line)),
}
START_UP = [
    "/docker-entrypoint.sh: Configuration complete; ready for start up",
    '{"level":"info","ts":5.5,"msg":"using config from file","file":"/etc/server.conf"}',
    *(f"2025/07/01 11:59:59 [notice] 1#1: start worker process {n}" for n in range(70)),
]
SERIES = SeriesRule().place


def seen(reading):
    return [(request.key, request.time, request.size) for request in reading.requests]


def logged(*entries):
    """nginx's JSON, of entries that are GETs with status 200 unless they say otherwise."""
    return "".join(json.dumps({"time": START, "method": "GET", "status": 200, **e}) + "\n" for e in entries)


@pytest.mark.parametrize("name", LOGS)
def test_each_dialect(tmp_path, name):
    kind, with_hosts, *_ = LOGS[name]
    reading = read(tmp_path, text_of(name), strict=True)
    assert (seen(reading), reading.said, reading.trace.ignored) == (expected(with_hosts), [], 2)
    assert kind in reading.trace.findings.description


def test_the_description_names_the_columns(tmp_path):
    assert read(tmp_path, text_of("caddy")).trace.findings.description == (
        "read as a Caddy log, using path=request.uri, time=ts, method=request.method, status, "
        "host=request.host, bytes=size"
    )


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_wrapper_around_any_dialect(tmp_path, wrap):
    for name, (_kind, with_hosts, top, _entry) in LOGS.items():
        above = [] if top else START_UP[:3]
        reading = read(tmp_path, "".join(wrap(line) + "\n" for line in above + lines_of(name)), strict=True)
        assert seen(reading) == expected(with_hosts), name
        assert " inside " in reading.trace.findings.description


@pytest.mark.parametrize("name", ["nginx", "haproxy", "caddy", "nginx json", "cloudfront"])
@pytest.mark.parametrize("zeros", [3, 5000, 3 << 20])
def test_leading_zeros(tmp_path, name, zeros):
    assert seen(read(tmp_path, "\0" * zeros + text_of(name), strict=True)) == expected(LOGS[name][1])


@pytest.mark.parametrize("name", ["nginx", "envoy", "caddy", "traefik"])
def test_a_servers_messages_are_no_bad_records(tmp_path, name):
    first, *rest = lines_of(name)
    lines = ["Starting the server", *START_UP, first, *START_UP[:3], *rest, ""]
    reading = read(tmp_path, "\n".join(lines), strict=True)
    assert seen(reading) == expected(LOGS[name][1])
    assert reading.trace.findings.left_out[LeftOut.MESSAGE] == len(START_UP) + 4


@pytest.mark.parametrize("name", ["nginx", "caddy"])
def test_a_damaged_first_entry_is_no_start_up_line(tmp_path, name):
    reading = read(tmp_path, text_of(name).replace("200", "2oo", 1))
    assert (reading.trace.rejected, reading.said[0][:7]) == (1, "line 1:")


def test_a_followed_log_waits_out_its_start_up_and_its_keys_can_be_fetched():
    parser = Parser(ReadOptions(), print, live=True)
    assert parser.feed("\n".join([*START_UP[:5], ""]).encode()) + parser.settle() == []
    rows = parser.feed(text_of("apache vhost").encode())
    assert [record["key"] for _place, record in rows if record] == [key for key, *_ in expected(False)]


def test_a_long_line_in_pieces(tmp_path):
    line = combined(HITS[0]._replace(path="/" + "x" * 3000)) + " " + "y" * 9000
    cri = f"2030-01-01T00:00:00Z stdout P {line[:50]}\n2030-01-01T00:00:00Z stdout F {line[50:]}\n"
    docker = "".join(json.dumps({"log": piece}) + "\n" for piece in (line[:8192], line[8192:] + "\n"))
    for text in (cri, docker):
        assert read(tmp_path, text * 2, strict=True).column("size") == [700, 700]


def test_a_w3c_log_may_change_its_fields(tmp_path):
    text = text_of("iis") + "#Fields: date time cs-uri-stem sc-bytes\n2025-07-01 12:01:00 /new 5\n"
    assert seen(read(tmp_path, text, strict=True))[-1] == ("/new", START + 60, 5)


@pytest.mark.parametrize(
    ("entry", "key", "size"),
    [
        ({"range": "bytes=100-199", "bytes": 100}, "/f bytes=100-199", 100),
        ({"range": "bytes=100-199", "bytes": 30}, "/f bytes=100-199", 30),
        (
            {"range": "bytes=100-199", "bytes": 5, "content_range": "bytes 100-149/150"},
            "/f bytes=100-199",
            50,
        ),
        ({"content_range": "bytes 100-199/900", "bytes": 5}, "/f bytes=100-199", 100),
        ({"content_range": "bytes 0-899/900", "bytes": 5}, "/f", 900),
        ({"range": "bytes=100-", "bytes": 5, "content_range": "bytes 100-899/900"}, "/f", 900),
        ({"range": "bytes=100-", "bytes": 800}, "/f", 900),
        ({"range": "bytes=-50", "bytes": 50, "content_range": "bytes 850-899/900"}, "/f bytes=850-899", 50),
        ({"sc-range-start": 0, "sc-range-end": 9, "bytes": 310}, "/f bytes=0-9", 10),
        ({"object_size": 900, "bytes": 100}, "/f", 900),
        ({"range": "bytes=100-199", "bytes": 900, "status": 200}, "/f", 900),
        ({"sent_http_content_length": 900, "bytes": 14, "status": 200}, "/f", 900),
        ({"sent_http_content_length": 900, "bytes": 0, "status": 200, "method": "HEAD"}, "/f", 900),
    ],
)
def test_ranges_and_sizes(tmp_path, entry, key, size):
    assert seen(read(tmp_path, logged({"url": "/f", "status": 206, **entry}))) == [(key, START, size)]


def test_a_size_that_is_only_a_guess_is_counted(tmp_path):
    reading = read(tmp_path, logged({"url": "/f", "status": 206, "bytes": 9}, {"url": "/g"}))
    assert (reading.trace.findings.partial_sizes, reading.trace.findings.sizeless) == (1, 1)


def test_series_come_from_urls_and_slices(tmp_path):
    text = logged(
        {"url": "/v/720p/seg-12.m4s?token=9", "host": "a.test"},
        {"url": "https://A.test:443/v/720p/seg-13.m4s", "host": "-"},
        {"url": "/v/init.mp4", "host": "a.test"},
        {"url": "/film.mp4", "host": "a.test", "status": 206, "range": "bytes=300-399"},
        {"url": "/v/7.ts", "host": "a.test", "status": 206, "range": "bytes=100-199"},
    )
    assert [(r.series, r.index) for r in read(tmp_path, text, series=SERIES).requests] == [
        ("a.test/v/720p/seg-#.m4s", 12),
        ("a.test/v/720p/seg-#.m4s", 13),
        (None, None),
        ("a.test/film.mp4", 3),
        ("100 a.test/v/#.ts", 7),
    ]
    assert read(tmp_path, '{"key": "v/1.ts"}', series=SERIES).column("index") == [None]
    assert read(tmp_path, "v/1.ts\n", series=SERIES, keys_are_paths=True).column("index") == [1]


def test_ignored_arguments(tmp_path):
    text = logged({"url": "/a?t=1&w=2"}, {"url": "/a?t=3"})
    assert read(tmp_path, text, ignore_args=frozenset("t")).keys == ["/a?w=2", "/a"]


@pytest.mark.parametrize(
    "text",
    [
        "key,method,status\n/a,POST,404\n",
        "lbn,op,size\n/a,write,512\n",
        "path,status\n/a,archived\n",
        "url,response\n/a,450\n",
        "path,method,status\n/a,read,ok\n",
        '{"key": "/a", "level": "info", "msg": "x", "log": "y", "request": {"method": "PUT"}}',
    ],
)
def test_what_is_no_servers_log_is_not_sifted(tmp_path, text):
    assert read(tmp_path, text).keys == ["/a"]


def test_redis_monitor(tmp_path):
    commands = [
        '0 [::1]:5] "get" "a \\"b\\""',
        '0 lua] "SET" "c" "1"',
        '2 unix:/r] "MGET" "c" "d"',
        '0 ::1:5] "PING"',
    ]
    text = "OK\n" + "".join(f"{START + n}.250000 [{command}\n" for n, command in enumerate(commands))
    assert seen(read(tmp_path, text, strict=True)) == [
        ('a "b"', START + 0.25, 1),
        ("2:c", START + 2.25, 1),
        ("2:d", START + 2.25, 1),
    ]


def test_traces_of_key_value_stores(tmp_path):
    cachelib = "op_time,key,key_size,op,op_count,size\n7,k,9,SET,1,50\n8,k,9,GET,2,50\n9,k,9,GET_LEASE,1,0\n"
    assert seen(read(tmp_path, cachelib)) == [("k", 8, 50), ("k", 8, 50), ("k", 9, 50)]
    assert read(tmp_path, cachelib + "9,k,9,GET,99999999999,5\n").trace.rejected == 1
    assert seen(read(tmp_path, "1,k:1,3,40,7,set,60\n2,k:1,3,40,7,gets,0\n")) == [("k:1", 2, 40)]
    assert seen(read(tmp_path, "# time (us), object id, object size (bytes)\n500,k,8\n")) == [
        ("k", 0.0005, 8)
    ]


@pytest.mark.parametrize("name", ["caddy", "alb", "cloudfront", "apache vhost", "export"])
@pytest.mark.parametrize(
    ("specs", "times"),
    [
        (["host=b.test"], [5]),
        (["host!=a.test"], [5]),
        (["path=/ma*", "status=200"], [8, 21]),
        (["method=PUT,POST"], [3]),
        (["status=404"], [13]),
    ],
)
def test_where(tmp_path, name, specs, times):
    reading = read(tmp_path, text_of(name), where=tuple(map(parse_where, specs)))
    assert reading.column("time") == [START + time for time in times]


@pytest.mark.parametrize(
    ("text", "columns", "where", "keys"),
    [
        ("1,R,7,1\n2,W,8,1\n3,R,1,71\n", "time=1,key=3+4", "2=R", ["7:1", "1:71"]),
        ('{"o": {"n": "a", "hot": true}}\n{"o": {"n": "b", "hot": false}}\n', "key=o.n", "o.hot=true", ["a"]),
        (text_of("caddy"), "key=request.host+request.uri", "status=304", ["a.test/map?z=4"]),
        (text_of("caddy"), "key=request.uri", "request.host=b.test", ["/site.css"]),
        (
            text_of("cloudfront"),
            "key=cs-uri-stem+cs-uri-query",
            "sc-bytes=700,52000",
            ["/site.css", "/map?z=5"],
        ),
        (text_of("cloudfront"), "host=,query=", "sc-bytes=52000", ["/map"]),
        (text_of("envoy"), "host=", "authority=b.test", ["/site.css"]),
        ("u,v,w\n/a,GET,200\n/b,GET,500\n/c,PUT,200\n", "key=u,method=v,status=w", "u!=x", ["/a"]),
    ],
)
def test_nested_and_joined_columns(tmp_path, text, columns, where, keys):
    assert read(tmp_path, text, columns=parse_columns(columns), where=(parse_where(where),)).keys == keys


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (text_of("export"), {"where": (parse_where("pop=1"),)}, "--where pop: there is no such column"),
        (text_of("nginx"), {"where": (parse_where("pop=1"),)}, "--where pop: an access log has only"),
        (text_of("caddy"), {"where": (parse_where("pop=1"),)}, "left out by --where: 7"),
        (text_of("nginx"), {"columns": {"size": "total"}}, "--log-format can name more"),
        ("web: 01/Jul/2025:12:00:00 GET /a\n" * 3, {}, "--log-format"),
        ("Jul  1 12:00:00 edge cron[3]: nothing to do\n" * 3, {}, "--log-format"),
    ],
)
def test_a_flag_or_a_log_that_fits_nothing_stops_the_run(tmp_path, text, options, cause):
    with pytest.raises(UsageError, match=cause):
        read(tmp_path, text, **options)


hits = st.builds(
    Hit,
    st.integers(START, START + 10**6),
    st.sampled_from(["GET", "HEAD", "POST"]),
    st.sampled_from(["a.test", "b-2.test"]),
    st.text("ab/.%7-", min_size=1, max_size=6).map("/x{}".format),
    st.text("ab=&", max_size=4).map(lambda text: text and f"q{text}"),
    st.sampled_from([200, 301, 404, 503]),
    st.integers(1, 10**12),
)


@given(
    st.lists(hits, min_size=1, max_size=5),
    st.sampled_from(sorted(LOGS)),
    st.sampled_from([str, *WRAPPERS.values()]),
    st.lists(st.integers(0, 5000), max_size=5),
)
def test_any_entries_in_any_dialect_and_wrapper_cut_anywhere(hits, name, wrap, cuts):
    data = "".join(wrap(line) + "\n" for line in lines_of(name, hits)).encode()
    records = [record for _place, record in rows_of(pieces(data, cuts))]
    wanted = [hit for hit in hits if hit.method != "POST" and hit.status == 200]
    assert len(records) == len(hits)
    for record, hit in zip(filter(None, records), wanted, strict=True):
        assert (record["key"], record["time"]) == (hit.host * LOGS[name][1] + hit.target, hit.time)
        assert hit.method == "HEAD" or record["size"] == hit.sent


def test_caddys_errors_about_a_request_are_not_that_request_again(tmp_path):
    error = {name: value for name, value in caddy(HITS[0], logger="http.log.error").items() if name != "size"}
    assert len(read(tmp_path, json.dumps(error) + "\n" + text_of("caddy")).requests) == 5


def test_entries_that_say_the_same_keep_their_own_times_sizes_and_ranges(tmp_path):
    text = logged(
        {"uri": "/a", "time": START, "bytes": 10},
        {"uri": "/a", "time": START + 1, "bytes": 20},
        {"uri": "/a", "time": START + 2, "bytes": 5, "status": 206, "range": "bytes=0-4"},
        {"uri": "/a", "time": START + 3, "bytes": 5, "status": 206, "range": "bytes=5-9"},
        {"uri": "/a", "time": START + 4, "bytes": 9, "status": 404},
    )
    assert seen(read(tmp_path, text, strict=True)) == [
        ("/a", START, 10),
        ("/a", START + 1, 20),
        ("/a bytes=0-4", START + 2, 5),
        ("/a bytes=5-9", START + 3, 5),
    ]


def test_values_that_only_compare_equal_name_different_objects(tmp_path):
    text = logged(*({"uri": "/a", "query": query} for query in (1, True, 1.0, [1], 1)))
    keys = [request.key for request in read(tmp_path, text, strict=True).requests]
    assert keys == ["/a?1", "/a?true", "/a?1.0", "/a?[1]", "/a?1"]
