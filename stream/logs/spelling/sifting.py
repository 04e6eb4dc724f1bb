"""Which records are left out: a server's messages, what --where does not select, and failed entries."""

from typing import Any

from ..dialects.http import bare_host, parts_of, request_line, why_left_out
from ..findings import LeftOut
from .columns import Plan
from .nesting import as_text

_LONGEST_WORD = 64  # of a method or a status


def sift(record: dict[str, Any], plan: Plan, out: dict[str, Any]) -> LeftOut | None:
    """Why the record is left out, if it is. An entry's method, status and URL are put in `out`."""
    if plan.is_message:
        return LeftOut.MESSAGE
    column, method, status = plan.columns.get, None, None
    if plan.is_entry:
        if (name := column("path")) is not None:
            method, out["path"] = request_line(as_text(record[name]))
        if (name := column("request")) is not None:
            stated, url = request_line(as_text(record[name]))
            if stated:
                method, out["query"] = stated, url.partition("?")[2]
        if (name := column("method")) is not None:
            method = as_text(record[name])
        elif method is None and plan.dialect is not None and plan.dialect.line:
            method = "-" if column("path") == "request" else None  # What came was not HTTP.
        if method is not None:
            out["method"] = method = method[:_LONGEST_WORD]
        if (name := column("status")) is not None:
            out["status"] = status = as_text(record[name]).strip()[:_LONGEST_WORD]
    for where, name in plan.where:
        if not where.selects(*_spellings(where.field, None if name is None else record[name], out)):
            return LeftOut.WHERE
        if where.wanted:  # The user's choice replaces the rule's.
            method = None if where.field == "method" or name == column("method", "") else method
            status = None if name == column("status", "") else status
    return why_left_out(plan.dialect, method, status) if plan.is_entry else None


def _spellings(field: str, value: Any, entry: dict[str, Any]) -> list[str | None]:
    """What --where may call a field's value. A method, a host and a path may be parts of one column."""
    texts: list[str | None] = [None if value is None else as_text(value)]
    if field == "method":
        texts.append(entry.get("method"))
    elif field in ("host", "path"):
        host, path = parts_of(entry.get("path", ""))
        host = host or texts[0]
        texts.append(path if field == "path" else host and bare_host(host))
    return texts
