"""--log-format."""

import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from duecache.stream.logs.dialects.lineformat import known_formats, users_format
from duecache.stream.logs.dialects.wrappers import WRAPPERS
from duecache.stream.logs.options import ReadOptions
from duecache.stream.model import UsageError

from support.formats import read
from support.logs import HITS, START, expected


def written(format_, hit):
    """The line that nginx would write."""
    values = {
        "time_local": hit.local,
        "time_iso8601": hit.at("%Y-%m-%dT%X+00:00"),
        "msec": f"{hit.time}.000",
        "request": hit.line,
        "request_method": hit.method,
        "host": hit.host,
        "request_uri": hit.target,
        "uri": hit.path,
        "is_args": "?" * bool(hit.query),
        "args": hit.query,
        "status": hit.status,
        "body_bytes_sent": hit.sent,
        "scheme": "https",
        "http_user_agent": r"Odd \x22agent\x22 [1] | 2",
        "http_x_forwarded_for": "10.0.0.1, 10.0.0.2",
        "upstream_status": "502, 200 : 200",
    }
    return re.sub(r"\$(\w+)|\$\{(\w+)\}", lambda m: str(values.get(m[1] or m[2], "-")), format_)


@pytest.mark.parametrize(
    "format_",
    [
        '$host $http_x_forwarded_for [$time_local] "$http_user_agent" "$request" $upstream_status $status '
        "$body_bytes_sent",
        "$time_local $request $status $body_bytes_sent $host $http_user_agent",
        "$msec\t$request_method\t$scheme://$host$request_uri\t$status\t${body_bytes_sent}B",
        "$time_iso8601|$host|$request_method|$uri$is_args$args|$status|$body_bytes_sent",
        "ua=$http_user_agent t=$msec m=$request_method h=$host u=$request_uri s=$status b=$body_bytes_sent",
        '{"a":"$time_iso8601","b":"$host","c":"$request","d":$status,"e":$body_bytes_sent}',
    ],
)
def test_a_format_reads_what_nginx_writes_by_it(tmp_path, format_):
    for prefix in ("", "Jul  1 12:00:00 edge nginx: "):
        text = "".join(f"{prefix}{written(format_, hit)}\n" for hit in HITS)
        reading = read(tmp_path, text, log_format=format_, strict=True)
        assert [(r.key, r.time, r.size) for r in reading.requests] == expected(with_hosts=True)


def test_the_directive_may_be_pasted_whole_and_variables_may_be_fields(tmp_path):
    directive = "log_format  short escape=default '$msec\\t$uri '\n    \"$within $weight\";"
    [request] = read(tmp_path, f"{START}.5\t/a 2 7\n", log_format=directive).requests
    assert (request.key, request.deadline, request.weight) == ("/a", START + 2.5, 7)


@pytest.mark.parametrize(
    ("format_", "cause"),
    [
        (' - [] ""', "single quotes"),
        ("%h %l %u %t", "nginx's variables"),
        ("$a$b", r"where \$a ends"),
        ("$a " * 300, "256"),
        ("$a" + "x" * 9000, "limit of 8192"),
        ("$msec $status", r"no \$request"),
        ("$uri|$status", "line 1: the line does not fit --log-format"),
    ],
)
def test_a_format_that_cannot_work(tmp_path, format_, cause):
    with pytest.raises(UsageError, match=cause):
        read(tmp_path, "17 200\n", log_format=format_)


def test_a_format_is_for_lines():
    with pytest.raises(UsageError, match="--format csv"):
        ReadOptions(format="csv", log_format="$uri")


@pytest.mark.timeout(60)
@pytest.mark.parametrize("unit", [" ", "a ", "[1", '"', '\\"', "1, ", "{", "[1111111111111] ", "a", "1"])
def test_no_format_or_line_makes_matching_backtrack(unit):
    """A pattern that backtracked would take hours on these."""
    line = unit * (200_000 // len(unit))
    for separator in (" ", "a", "  a", '"', ", ", "1"):
        format_ = separator.join(f"${{v{n}}}" for n in range(200)) + "\x01"
        assert users_format(format_).read(line) is None
    assert known_formats().read(line) is None
    assert not any(unwrap(b"Jul  1 12:00:00 " + line.encode()) for unwrap in WRAPPERS.values())


@given(st.text("$ab{}\"' \\[]()*+?|^-_\t", max_size=20), st.text("ab\"' \\[]-", max_size=20))
def test_any_text_is_a_format_or_is_refused(format_, line):
    with suppress(UsageError):
        found = users_format(format_).read(line)
        assert found is None or all(value in line for value in found[1].groups())


def test_a_variable_may_be_a_numbered_capture():
    _dialect, match = users_format("$1 $uri $1").read("a /b c")
    assert match.groupdict() == {"_1": "a", "uri": "/b"}
