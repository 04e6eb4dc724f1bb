"""A server's lines: finding the first entry behind wrappers and start-up lines, and reading the entries."""

import re
from collections.abc import Iterable
from functools import cached_property

from ...model import UsageError
from ...wire.jsontext import load_record
from ...wire.records import Unreadable
from ..dialects.catalog import Dialect
from ..dialects.lineformat import LineFormats, known_formats, text_of, unescaped, users_format
from ..dialects.wrappers import WRAPPERS, sure_wrapper
from ..options import ReadOptions
from ..spelling.columns import Cells, Columns, Plan
from ..spelling.nesting import flattened
from .layout import has_header, is_position

OBJECT = re.compile(rb'\s*\{\s*["}]')
_MAX_WRAPPERS = 2
_ESCAPED = ("request", "request_uri", "uri", "url", "args", "query_string")
_ARGUMENT = re.compile(r' "((?:[^"\\]++|\\.)*+)"')
_MESSAGE = re.compile(
    rb"(?i)\[(?:\w++:)?(?:debug|info|notice|warn|warning|error|crit|alert|emerg)\]|\.(?:env)?sh: "
    rb"|\bAH[0-9]{5}: |^(?:Proxy \S++ (?:started|stopped)|Server \S++ is (?:UP|DOWN))"
    rb"|\blevel=\w|^\S++\s++(?:debug|info|warn|warning|error|inf|wrn|err)\s|^[IWE][0-9]{4} [0-9]"
)
_JSON_MESSAGE = re.compile(rb'\s*+\{(?=.*"(?:level|severity|lvl)"\s*+:)(?=.*"(?:msg|message)"\s*+:)')


def is_message(line: bytes) -> bool:
    """Whether a line that is no entry has the marks of a server's own message."""
    return _MESSAGE.search(line, 0, 200) is not None


def is_chatter(line: bytes) -> bool:
    """Whether a line that is no entry is surely a server's or its runtime's, so that entries may follow."""
    return is_message(line) or bool(sure_wrapper(line)) or _JSON_MESSAGE.match(line, 0, 4096) is not None


class Entries:
    def __init__(self, options: ReadOptions, columns: Columns) -> None:
        self._options, self._columns = options, columns
        is_table = any(map(is_position, options.columns.values()))
        self._reads_lines = options.format == "access-log" or (options.format == "auto" and not is_table)
        self._plans: dict[Dialect, Plan] = {}

    @cached_property
    def _formats(self) -> LineFormats:
        text = self._options.log_format
        return known_formats() if text is None else users_format(text)

    def find(self, line: bytes, layers: int = _MAX_WRAPPERS) -> tuple[str, list[str]] | None:
        """If the line is a sign of a log: its format, and the wrappers around it from the outside in."""
        line = line.lstrip(b"\0")
        for name, unwrap in WRAPPERS.items() if layers else ():
            if (opened := unwrap(line)) and (inner := self.find(opened[0], layers - 1)):
                return inner[0], [name, *inner[1]]
        if self._options.log_format is None:
            if OBJECT.match(line):
                record = load_record(line)
                plan = self._columns.plan(tuple(flattened(record))) if type(record) is dict else None
                return ("jsonl", []) if plan and plan.has_key and not plan.is_message else None
            is_wrapped = layers < _MAX_WRAPPERS and not line.startswith(b"{")
            if is_wrapped and has_header([(1, text_of(line))], self._columns):
                return "csv", []
        return ("access-log", []) if self._reads_lines and self._formats.read(text_of(line)) else None

    def read(self, line: bytes) -> Iterable[tuple[Cells, Plan]] | None:
        """The columns of an entry, once for each key in it; None if the line is no entry."""
        found = self._formats.read(text_of(line))
        if found is None:
            return None
        dialect, match = found
        plan = self._plans.get(dialect) or self._plan(dialect, tuple(match.groupdict()))
        if 92 not in line and "arguments" not in plan.names:  # 92 is a backslash.
            return ((match, plan),)
        record = match.groupdict()
        if "arguments" in record:
            keys = _ARGUMENT.findall(record["arguments"])[
                : None if record["command"].upper() == "MGET" else 1
            ]
            return (({**record, "arguments": unescaped(key)}, plan) for key in keys or [""])
        record.update({name: unescaped(record[name]) for name in _ESCAPED if name in record})
        return ((record, plan),)

    def _plan(self, dialect: Dialect, names: tuple[str, ...]) -> Plan:
        plan = self._columns.plan(names, dialect)
        if not self._plans:
            self._check(dialect, names, plan)
        self._plans[dialect] = plan
        return plan

    def _check(self, dialect: Dialect, names: tuple[str, ...], plan: Plan) -> None:
        """Refuse flags that name what the log's first entry does not have."""
        if flag := self._columns.missing(names, plan):
            listed = ", ".join(name for name in names if name != "rest")
            raise UsageError(f"{flag}: {dialect.name} has only {listed}; --log-format can name more")
        if not plan.has_key:
            raise UsageError(
                "--log-format has no $request, $request_uri or $uri; --columns key=NAME names a key"
            )

    @property
    def refusal(self) -> Unreadable:
        if self._options.log_format is not None:
            return Unreadable("the line does not fit --log-format")
        return Unreadable("not an access log entry in a known format; --log-format can describe it")
