"""Which records are left out, by --where or as failed entries, and what the other entries ask for."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from ..dialects.http import Rule, Target, bare_host, parts_of, request_line, why_left_out
from ..findings import LeftOut
from .columns import Cells, Plan, Wording
from .nesting import as_text

NOTHING = frozenset(("", "-", "null", "NULL", "\\N"))
_LONGEST_WORD = 64  # of a method or a status
_REMEMBERED = 1 << 15
_LONGEST_REMEMBERED = 1024


class Sieve:
    """A log says the same words again and again, so what the latest of them came to is remembered."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._remembered = lru_cache(maxsize=_REMEMBERED)(self._judge)

    def sift(self, record: Cells, plan: Plan) -> LeftOut | Target | None:
        """Why the record is left out, or else what it asks for if it is a server's entry."""
        if plan.is_message:
            return LeftOut.MESSAGE
        if plan.where and not _is_selected(record, plan):
            return LeftOut.WHERE
        if not plan.is_entry:
            return None
        words = plan.words(record)
        try:
            length = len("".join(words))
        except TypeError:  # JSON has other values than text.
            words = tuple(map(as_text, words))
            length = len("".join(words))
        judge = self._remembered if length < _LONGEST_REMEMBERED else self._judge
        return judge(plan.wording, words)

    def _judge(self, wording: Wording, words: tuple[str, ...]) -> LeftOut | Target:
        said = _said(wording, words)
        method = said.get("method") if wording.sifts_method else None
        status = said.get("status") if wording.sifts_status else None
        return why_left_out(wording.dialect, method, status) or self._rule.target(said, wording.dialect)


def _said(wording: Wording, words: Iterable[str]) -> dict[str, str]:
    """An entry's method, status, host, path and query. A later field overrules an earlier one."""
    said, method = {}, None
    for at, word in enumerate(words):
        field = wording.fields[at]
        if field == "path":
            method, said["path"] = request_line(word)
        elif field == "status":
            said["status"] = word.strip()[:_LONGEST_WORD]
        elif field == "method":
            method = word
        elif field == "request":
            stated, url = request_line(word)
            if stated:
                method, said["query"] = stated, url.partition("?")[2]
        elif (word := word.strip()) not in NOTHING:
            said[field] = word
    if method is not None:
        said["method"] = method[:_LONGEST_WORD]
    elif wording.has_request_line:
        said["method"] = "-"
    return said


def _is_selected(record: Cells, plan: Plan) -> bool:
    said = _said(plan.wording, map(as_text, plan.words(record))) if plan.is_entry else {}
    for where, name in plan.where:
        if not where.selects(*_spellings(where.field, None if name is None else record[name], said)):
            return False
    return True


def _spellings(field: str, value: Any, entry: dict[str, str]) -> list[str | None]:
    """What --where may call a field's value. A method, a host and a path may be parts of one column."""
    texts: list[str | None] = [None if value is None else as_text(value)]
    if field == "method":
        texts.append(entry.get("method"))
    elif field in ("host", "path"):
        host, path = parts_of(entry.get("path", ""))
        host = host or texts[0]
        texts.append(path if field == "path" else host and bare_host(host))
    return texts
