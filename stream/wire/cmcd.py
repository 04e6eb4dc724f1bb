"""Common Media Client Data (CTA-5004, versions 1 and 2): what a video player says about a request.

Nothing here raises on a player's input. Players break the grammar in small ways, so each member is read
on its own, and one that cannot be read is left out without costing the others.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from urllib.parse import quote, unquote, unquote_plus

import http_sf

HEADERS = ("CMCD-Request", "CMCD-Object", "CMCD-Status", "CMCD-Session")

_MAX_LENGTH = 16384
_MAX_SESSION = 64
_MAX_MILLISECONDS = 86_400_000
_HEADER_NAMES = frozenset(name.lower() for name in HEADERS)
_USED = frozenset(("dl", "bl", "su", "bs", "nor", "nrr", "pr", "d", "ot", "sid", "v", "br", "tb", "mtp"))
_MEMBER = re.compile(r'(?:[^,"]++|"(?:[^"\\]++|\\.)*+"|")++')
_STRING_OR_FRACTION = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|(\.[0-9]{3})[0-9]++')
_RANGE = re.compile(r"[0-9]{1,19}-[0-9]{0,19}|-[0-9]{1,19}")
_ELSEWHERE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|//")
_UNSAFE_IN_SEGMENT = re.compile(r"[\x00-\x1f\x7f\\/]")
_URL_SAFE = "%/?:@!$&'()*+,;=~[]"


@dataclass(frozen=True, slots=True)
class Hint:
    """An object that the player expects to ask for next: a relative URL, and perhaps a byte range."""

    reference: str
    range: str | None = None

    def resolve(self, path: str) -> str | None:
        """The hinted object's path and query, given the percent-encoded path of the request.

        The result is percent-encoded, starts with one `/` and has no dot segment. It is None if the
        hint names another host, or climbs above the root. A hint with only a range names `path` itself.
        """
        reference, mark, query = self.reference.partition("#")[0].partition("?")
        if _ELSEWHERE.match(reference):
            return None
        own = path.removeprefix("/").split("/")
        start: list[str]
        if not reference:
            start, steps = [], own
        elif reference.startswith("/"):
            start, steps = [], reference[1:].split("/")
        else:
            start, steps = own[:-1], reference.split("/")
            # ExoPlayer counts the file's own name as a folder, and so writes one `../` too many.
            if steps[0] == ".." and len(steps) - steps.count(".") == 2 * steps.count(".."):
                del steps[0]
        segments: list[str] = []
        for step in start + steps:
            plain = unquote(step)
            if _UNSAFE_IN_SEGMENT.search(plain) or not step or (plain == ".." and not segments):
                return None
            if plain == "..":
                segments.pop()
            elif plain != ".":
                segments.append(step)
        if unquote(steps[-1]) in (".", ".."):
            return None
        return quote("/" + "/".join(segments) + mark + query, safe=_URL_SAFE, errors="replace")


@dataclass(frozen=True, slots=True)
class Cmcd:
    """The members that matter to a cache. Times are in seconds; what was not sent is None."""

    deadline: float | None = None  # dl: until the object is needed
    buffer: float | None = None  # bl: the length of the buffer, the shortest if there are several
    startup: bool = False  # su
    starved: bool = False  # bs: the buffer ran empty since the last request
    hints: tuple[Hint, ...] = ()  # nor and nrr
    rate: float = 1.0  # pr: the speed of playback, 0 when paused
    duration: float | None = None  # d: of the object
    object_type: str | None = None  # ot: m for a manifest, v video, a audio, av both, i init, ...
    session: str | None = None  # sid
    version: int = 1  # v
    bitrate: float | None = None  # br: of the object, in kbit/s
    top_bitrate: float | None = None  # tb: of the best rendition that the player may choose
    throughput: float | None = None  # mtp: what it has measured

    @property
    def within(self) -> float | None:
        """Seconds until the player needs the object: `dl`, else how long `bl` lasts; None if unsaid."""
        if self.deadline is not None or self.buffer is None:
            return self.deadline
        return self.buffer / max(self.rate, 1.0)  # Slow or paused play may return to normal at any time.

    @property
    def urgent(self) -> bool:
        """Whether the viewer must not be held: starting, stalled, or silent about its buffer.

        Bitmovin's player sets `su` on every request. It is believed all the same: that costs only a hold.
        """
        return not self.within or self.starved or self.startup


def split_query(query: str) -> tuple[str, str]:
    """A raw query without its CMCD arguments, otherwise byte for byte; and their form-decoded content."""
    if "CMCD" not in query:
        return query, ""
    kept, found = [], []
    for argument in query.split("&"):
        name, _, value = argument.partition("=")
        if name == "CMCD":
            found.append(unquote_plus(value))
        else:
            kept.append(argument)
    return "&".join(kept), ",".join(found)


def from_request(headers: Mapping[str, str], query: str) -> tuple[Cmcd, str]:
    """An HTTP request's CMCD, and its raw query without CMCD. Headers overrule the query."""
    rest, in_query = split_query(query)
    in_headers = (value for name, value in headers.items() if name.lower() in _HEADER_NAMES)
    return parse(in_query, *in_headers), rest


def parse(*payloads: str) -> Cmcd:
    """Read CMCD such as `bl=21300,nor="3.m4s",su`. A later member overrules an earlier one."""
    members: dict[str, Any] = {}
    for payload in payloads:
        if len(payload) <= _MAX_LENGTH:
            for member in _MEMBER.findall(payload):
                name, equals, text = member.partition("=")
                name = name.strip()
                if name in _USED and (value := _value(text.strip()) if equals else True) is not None:
                    members[name] = value
    get = members.get
    rate, kind, session = _number(get("pr")), get("ot"), get("sid")
    kind = str(kind) if isinstance(kind, str | http_sf.Token) else None
    return Cmcd(
        deadline=_seconds(get("dl")),
        buffer=_seconds(get("bl")),
        startup=get("su") is True,
        starved=get("bs") is True,
        hints=_hints(get("nor"), get("nrr")),
        rate=1.0 if rate is None else rate,
        duration=_seconds(get("d")),
        object_type=kind,
        session=session[:_MAX_SESSION] if isinstance(session, str) else None,
        version=int(_number(get("v")) or 1),
        bitrate=_rate(get("br"), kind),
        top_bitrate=_rate(get("tb"), kind),
        throughput=_rate(get("mtp"), kind),
    )


def _value(text: str) -> Any:
    """A member's value: an item, or a list of (item, parameters). None if it is broken."""
    if text.isascii() and text.isdigit() and len(text) <= 15:
        return int(text)
    if text in ("true", "false"):
        return text == "true"
    # Structured fields allow three decimals; Bitmovin's player does not round.
    text = _STRING_OR_FRACTION.sub(lambda match: match[1] or match[2], text)
    try:
        parsed: Any = http_sf.parse(text.encode("ascii"), tltype="list")
        [(value, _parameters)] = parsed
    except (ValueError, IndexError, OverflowError, OSError):
        return None
    return value


def _number(value: Any) -> float | None:
    if isinstance(value, list):
        numbers = (_number(item) for item, _parameters in value)
        return min((number for number in numbers if number is not None), default=None)
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal) or value < 0:
        return None
    return float(value)


def _rate(value: Any, kind: str | None) -> float | None:
    """Version 2 lists a rate for each type of object: `(3000;v 164;a)`. Only this object's counts."""
    if isinstance(value, list):
        own = [member for member in value if kind in member[1]]
        untyped = [member for member in value if not member[1]]
        value = own or untyped or (value if kind is None and len(value) == 1 else None)
    return _number(value)


def _seconds(value: Any) -> float | None:
    milliseconds = _number(value)
    return None if milliseconds is None or milliseconds > _MAX_MILLISECONDS else milliseconds / 1000


def _hints(nor: Any, nrr: Any) -> tuple[Hint, ...]:
    if isinstance(nor, list):  # Version 2: plain strings, each with its range as a parameter.
        return tuple(
            Hint(item, _range(parameters.get("r"))) for item, parameters in nor if isinstance(item, str)
        )
    if isinstance(nor, str) and nor:  # Version 1: one URL-encoded string.
        return (Hint(unquote(nor), _range(nrr)),)
    return (Hint("", _range(nrr)),) if nor is None and _range(nrr) else ()


def _range(value: Any) -> str | None:
    return value if isinstance(value, str) and _RANGE.fullmatch(value) else None
