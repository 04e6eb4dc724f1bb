"""Lines to named columns, by formats in the notation of nginx's log_format.

A format becomes a pattern that is anchored and never backtracks: a variable takes the text up to the first
place where the next literal text stands. So matching takes linear time, whatever the format and the line.
"""

import re
from collections.abc import Sequence
from functools import cache, lru_cache

from ...model import UsageError, shown
from .catalog import LINES, Dialect

MAX_FORMAT_LENGTH = 8192
MAX_VARIABLES = 256
_LOOKED_FOR = 4  # characters of the text after a variable, which tell where the variable ends
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*+)'|"((?:[^"\\]|\\.)*+)\"""", re.DOTALL)
_DIRECTIVE = re.compile(r"\s*+(?:log_format\s++\S++\s++)?(?:escape=\w++\s++)?")
_ESCAPE = re.compile(rb'\\x([0-9A-Fa-f]{2})|\\(["\\])')
_IN_QUOTES = r'(?:[^"\\]++|\\.)*+'

_COUNT = r"(?:\+?[0-9]{1,19}+|-)(?![0-9])"
_UPSTREAMS = r"(?:[-0-9.]++(?:, | : ))*+[-0-9.]*+"  # one value for each server that was tried
# Variables whose text can hold the separator that follows them, or has a form that tells formats apart.
_NGINX = {
    "status": r"(?:-?[0-9]{1,3}+|-)",
    "body_bytes_sent": _COUNT,
    "bytes_sent": _COUNT,
    "msec": r"[0-9]++(?:\.[0-9]++)?+",
    "time_local": r"[0-9][-+0-9A-Za-z/:.,]{9,40}+(?: [0-9:.,]{8,18}+Z?+)?+(?: ?[-+][0-9:]{4,5}+| UTC)?+",
    "time_iso8601": r"[0-9]{4}-[-+0-9T:.Z]{14,36}+",
    **dict.fromkeys(
        [f"upstream_{name}" for name in ("status", "connect_time", "header_time", "response_time")],
        _UPSTREAMS,
    ),
}
_UNQUOTED = {
    "request": r"(?:[A-Z]++ \S++ HTTP/[0-9.]++|\S*+)",
    "http_x_forwarded_for": r"(?:[-\w.:]++, )*+[-\w.:]*+",
    "upstream_addr": r"(?:[-\w.:/\[\]]++(?:, | : ))*+[-\w.:/\[\]]*+",
    "sent_http_content_range": r"(?:bytes )?+[-0-9/*]*+",
}
_OURS = {
    **dict.fromkeys(("received", "duration", "object_size", "key_size", "value_size", "ttl"), _COUNT),
    "operation": r"[A-Z0-9]++\.[\w.]++",
    "store_op": r"(?:gets?+|set|add|replace|cas|append|prepend|delete|incr|decr)",
    "timers": r"[-+0-9]++(?:/[-+0-9]++){4}",
    "address": r"[0-9a-f.:]++",
    "flags": r"(?:-|[A-Z,]++)",
    "date": r"[0-9]{4}-[0-9]{2}-[0-9]{2}",
    "domain": r"(?:[-\w]++\.)++[A-Za-z]{2,}+(?::[0-9]++)?+(?=[|}])",
    "other_captures": r"[^}]*+\} (?:\{[^}]*+\} )?+",
    "captures": r"(?:\{[^}]*+\} ){0,2}+",
    "vhost": r"(?![0-9.]++ |[0-9a-f]*+:[0-9a-f]*+:)[-\w.]++(?::[0-9]++)?+(?= [-\w]*+[.:])",
    "before": r"(?:[^\[]++|\[(?![0-9][^\[\]\"]{9,40}+\][^\"\[]{0,200}+\"))*+",
    "between": r'[^"\[]{0,200}+',
    "rest": r"(?![^ \t]).*+",
    "arguments": r".*+",
}
_UNREAD = ("address", "before", "between", "captures", "other_captures")


class LineFormats:
    """Reads a line by the first of the dialects that fits it. `$_` is a variable that is not kept."""

    def __init__(self, dialects: Sequence[Dialect], *, built_in: bool = False) -> None:
        self._formats = [(dialect, re.compile(_translate(dialect.line, built_in))) for dialect in dialects]

    def read(self, line: str) -> tuple[Dialect, re.Match[str]] | None:
        """The match has a named group for each column."""
        for dialect, pattern in self._formats:
            if match := pattern.match(line):
                return dialect, match
        return None


@cache
def known_formats() -> LineFormats:
    return LineFormats(LINES, built_in=True)


@lru_cache(maxsize=8)
def users_format(text: str) -> LineFormats:
    """`text` is a format, or the whole directive with its quoted parts, as it stands in nginx.conf."""
    if len(text) > MAX_FORMAT_LENGTH:
        raise UsageError(f"--log-format is longer than the limit of {MAX_FORMAT_LENGTH} characters")
    body = _DIRECTIVE.sub("", text, count=1).strip()
    is_quoted = body.startswith("'") or text.lstrip().startswith("log_format")
    if is_quoted and not _QUOTED.sub("", body).strip(" \t\r\n;"):
        body = "".join(single or double for single, double in _QUOTED.findall(body))
    body = re.sub(r"""\\([t"'\\])""", lambda match: "\t" if match[1] == "t" else match[1], body)
    if not 0 < len(_VARIABLE.findall(body)) <= MAX_VARIABLES:
        raise UsageError(
            f"--log-format needs from 1 to {MAX_VARIABLES} of nginx's variables, such as $request, and has "
            f"{shown(text)}; put it in single quotes, so that the shell leaves them alone"
        )
    return LineFormats([Dialect("an access log in the given format", line=body)])


def _translate(line: str, built_in: bool) -> str:
    """The pattern. A variable such as $1, whose name no group can have, becomes the column _1."""
    parts = _VARIABLE.split(line)
    literals = parts[::3]
    variables = [braced or bare for braced, bare in zip(parts[1::3], parts[2::3], strict=True)]
    pattern, names, quotes = _literal(literals[0]), [], literals[0].count('"')
    for at, name in enumerate(variables):
        after, following = literals[at + 1], variables[at + 1 : at + 2]
        column = name if name.isidentifier() else "_" + re.sub(r"(?a)\W", "_", name)
        form = (_OURS.get(name) if built_in else None) or _NGINX.get(name)
        if form is None and not quotes % 2 and after[:1] in (" ", ""):
            form = _UNQUOTED.get(name) if after or following else None
        if name == "is_args":
            form = r"\??+"
        elif form is None and following and not after:
            form = _before_variable(name, following[0], "".join(literals[at + 1 :])[:1])
        elif form is None:
            form = _up_to(after[: 1 if built_in else _LOOKED_FOR], bool(quotes % 2))
        if name == "_" or column in names or (built_in and name in _UNREAD):
            pattern += f"(?>{form})"
        else:
            pattern += f"(?P<{column}>(?>{form}))"
            names.append(column)
        pattern += _literal(after)
        quotes += after.count('"')
    return pattern


def _literal(text: str) -> str:
    """A blank stands for a run of them, as some servers pad their columns."""
    return " ++".join(map(re.escape, re.split(" +", text)))


def _up_to(text: str, in_quotes: bool) -> str:
    if not text:
        return ".*+"
    if in_quotes and text[0] == '"':
        return _IN_QUOTES
    first = re.escape(text[0])
    more = re.split(" +", text[1:])[0] if text[0] != " " else text[1:].lstrip(" ")[:1]
    if not more:
        return f"[^{first}]*+"
    run = " ++" if text[0] == " " else first
    return f"(?:[^{first}]++|{run}(?!{re.escape(more)}))*+"


def _before_variable(name: str, following: str, separator: str) -> str:
    stops = f' "{re.escape(separator)}'
    if following in ("request_uri", "uri"):
        return f"[^/{stops}]*+"
    if following == "is_args":
        return f"[^?{stops}]*+"
    if following in ("slice_range", "http_range"):
        return f"(?:(?!bytes=)[^{stops}])*+"
    raise UsageError(f"--log-format: nothing tells where ${name} ends and ${following} begins")


def text_of(line: bytes) -> str:
    """Bytes that are not UTF-8 are written as a URL would have them."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return re.sub(rb"[\x80-\xff]", lambda match: b"%%%02X" % match[0][0], line).decode()


def unescaped(text: str) -> str:
    """Undo nginx's, Apache's and Redis's escapes."""
    return text_of(_ESCAPE.sub(lambda match: match[2] or bytes.fromhex(match[1].decode()), text.encode()))
