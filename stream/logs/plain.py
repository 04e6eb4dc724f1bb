"""The quick way through JSON Lines: records that have only a request's own fields, with their own types.

msgspec decodes and checks those in one step. Anything else, a bad record included, sends its whole run of
lines the general way, which has the messages. tests/stream/logs/test_properties.py holds the two together.
"""

from typing import Annotated, Any

import msgspec

from ..model import MAX_NUMBER, Request, RequestError
from ..wire.records import Rules
from .spelling.values import SECONDS_BELOW

_LONGEST_LINE = 512  # So that a limit on the number of such records limits their memory too.
_Seconds = Annotated[float, msgspec.Meta(ge=-MAX_NUMBER, lt=SECONDS_BELOW)]


class Plain(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    key: str
    time: _Seconds
    deadline: _Seconds | None = None
    within: float | None = None
    weight: int | float | None = None
    size: int | None = None
    penalty: int | float | None = None
    delay: int | float | list[list[int | float]] | None = None
    series: str | None = None
    index: int | None = None
    id: Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)] | None = None

    def get(self, name: str) -> Any:
        return getattr(self, name)


_decode = msgspec.json.Decoder(Plain).decode
as_record = msgspec.structs.asdict


def load_plain(lines: list[Any]) -> list[Plain] | None:
    try:
        return list(map(_decode, lines)) if max(map(len, lines), default=0) <= _LONGEST_LINE else None
    except (ValueError, TypeError, msgspec.MsgspecError):  # A line that was too long to keep is None.
        return None


def plain_requests(records: list[Plain], rules: Rules, position: int) -> list[Request] | None:
    """What `to_request` makes of each record, from `position` on. None if it would refuse one."""
    slack, by_size = rules.default_within or None, rules.weight_by == "size"
    try:
        requests = [
            Request.__new__(Request)._fill(
                r.key,
                r.time,
                r.deadline,
                slack if r.within is None and r.delay is None else r.within,
                (r.size or 1 if by_size and r.size is not None else 1.0) if r.weight is None else r.weight,
                1 if r.size is None else r.size,
                r.penalty,
                r.delay,
                r.series,
                r.index,
                place if r.id is None else r.id,
            )
            for place, r in enumerate(records, position)
        ]
    except RequestError:
        return None
    fits = rules.max_size is None or max([r.size or 0 for r in records]) <= rules.max_size
    return requests if fits else None
