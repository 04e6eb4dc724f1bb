"""What columns are usually called. Names are compared without case or punctuation, and the best is first."""

import re
from functools import lru_cache

_URLS = (
    "url requesturi requesturl clientrequesturi urloriginal urlfull httpurl httptarget requestoriginalurl "
    "csuri uri csuristem path requestpath clientrequestpath urlpath uripath httppath reqpath request "
    "requestline"
)
_TIMES = (
    "time timestamp ts arrival arrivaltime datetime timeiso8601 timelocal msec unixtime epoch "
    "clocktime realtime date"
)
_OWN = {
    "key": f"key cachekey objid objectid objectkey object obj {_URLS} lbn lba blockid block filename file",
    "time": _TIMES,
    "deadline": "deadline due",
    "within": "within slack",
    "weight": "weight cost",
    "size": "size bytes sizebytes objsize objectsize contentlength bodybytessent bytessent scbytes",
    **{field: field for field in ("penalty", "delay", "series", "index", "id", "op")},
}
# In a server's log. The size is the whole object's, the length the response's, and the bytes were sent.
_HTTP = {
    "path": _URLS,
    "time": f"msec timestamp starttime requesttimestamp {_TIMES} requestdatetime eventtime timegenerated "
    "logtime edgeendtimestamp",
    "method": "method requestmethod httpmethod csmethod clientrequestmethod reqmethod verb requestverb",
    "status": "status statuscode httpstatus httpstatuscode responsestatus responsecode responsestatuscode "
    "scstatus edgeresponsestatus elbstatuscode returncode code response",
    "host": "xhostheader httphost requesthost clientrequesthost reqhost cshost vhost authority urldomain "
    "requestheadershost host domain domainname servername",
    "query": "query querystring args csuriquery querystr urlquery uriquery requestquery uriparam",
    "request": "request requestline",
    "range": "slicerange httprange range requestrange requestheadersrange csrange scrangestart",
    "range_end": "scrangeend",
    "content_range": "senthttpcontentrange contentrange responseheaderscontentrange upstreamhttpcontentrange",
    "size": "objsize objectsize filesize",
    "length": "senthttpcontentlength sccontentlen responsecontentlength responseheaderscontentlength",
    "bytes": "size bytes sizebytes bodybytessent responsebodysize responsebodybytes bodybytes bytessent "
    "scbytes edgeresponsebytes responsesize responsebytes responselength sentbytes bytesout bytessentsize "
    "contentlength",
}
HTTP_FIELDS = tuple(field for field in _HTTP if field not in _OWN)
TIMED = ("time", "deadline", "within")
DOUBTED = (*TIMED, "weight", "size", "penalty")

_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "usec", "\u03bcs", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), "ns"),
}
_WORDS = re.compile(r"[^\W_]+")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_ENVELOPES = re.compile(
    r"(?:(?:@?fields|_source|jsonPayload|properties|attributes|data|event|log|message|result|access|nginx"
    r"|http|httpRequest)\.)*+"
)
_SHORT = {"req": "request", "res": "response", "resp": "response"}
_LONGEST_NAME = 200


def _ranked(table: dict[str, str]) -> dict[str, list[tuple[str, int]]]:
    ranks: dict[str, list[tuple[str, int]]] = {}
    for field, names in table.items():
        for rank, name in enumerate(names.split()):
            ranks.setdefault(name, []).append((field, rank))
    return ranks


_OWN_RANKS, _HTTP_RANKS = _ranked(_OWN), _ranked(_HTTP)


def words_of(column: str) -> tuple[str, ...]:
    return _words(column[:_LONGEST_NAME])


@lru_cache(maxsize=4096)
def _words(column: str) -> tuple[str, ...]:
    return tuple(_WORDS.findall(_CAMEL.sub(" ", column).casefold()))


def bare(column: str) -> str:
    return "".join(words_of(column))


def unit_of(column: str) -> str | None:
    """The unit of time at the end of a name, as in `deadline_ms`."""
    words = words_of(column)
    return _UNITS.get(words[-1]) if len(words) > 1 else None


def _look_up(ranks: dict[str, list[tuple[str, int]]], column: str) -> list[tuple[str, int]]:
    words = words_of(column)
    if found := ranks.get("".join(words)):
        return found
    kinds = TIMED if unit_of(column) else ("size", "bytes") if words[-1:] == ("bytes",) else ()
    return [each for each in ranks.get("".join(words[:-1]), ()) if each[0] in kinds]


def usual_field(column: str) -> tuple[str, int] | None:
    """The field that a column of this name usually is, and the name's rank among that field's."""
    return next(iter(_look_up(_OWN_RANKS, column)), None)


def http_fields(column: str) -> list[tuple[str, int]]:
    """The same in a server's log, where collectors nest the fields in envelopes of their own."""
    first, dot, rest = _ENVELOPES.sub("", column[:_LONGEST_NAME], count=1).partition(".")
    return _look_up(_HTTP_RANKS, _SHORT.get(first, first) + dot + rest)


def is_url(column: str) -> bool:
    return any(field == "path" for field, _rank in http_fields(column))


def resembled(column: str) -> str | None:
    """The field that a name such as `size_kb` begins with, if a column for it must not be missed."""
    field = next((found[0] for word in words_of(column)[:1] for found in _OWN_RANKS.get(word, ())), None)
    return field if field in DOUBTED else None


def means_nothing(column: str) -> bool:
    """Whether a column of this name is neither a field nor like one."""
    return usual_field(column) is None and resembled(column) is None
