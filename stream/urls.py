"""URLs that stay below a base, whatever a key, a viewer or a redirect says."""

import re
import unicodedata
from base64 import b64encode
from collections.abc import Iterable, Mapping
from urllib.parse import SplitResult, quote, unquote, unquote_to_bytes, urljoin, urlsplit

from .model import RequestError, UsageError, shown

_DEFAULT_PORTS = {"http": 80, "https": 443}
_PLAIN_IN_KEY = "/!$&'()*,=:@"  # Not "+" or ";": some origins read them as a space and as parameters.
_PLAIN_IN_TARGET = _PLAIN_IN_KEY + "+;%?[]"
_DOT_SEGMENT = re.compile(r"(?:^|[/\\])\.\.?\s*(?:$|[/\\;\0])")
_ODD_ESCAPES = {"%c0%ae|%u002e": ".", "%c0%af|%c1%9c|%u002f|%u005c": "/"}
_MAX_DECODINGS = 8
_HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_SET_BY_THE_CLIENT = re.compile(
    r"connection|content-length|transfer-encoding|upgrade|range|if-.*", re.IGNORECASE
)

Headers = Mapping[str, str] | Iterable[str]
"""Request headers: a mapping, or lines of the form `Name: value`."""


def redacted(url: str) -> str:
    """`url` for a message or a log: without its user, password and query."""
    scheme, mark, rest = url.partition("://")
    if not mark:
        scheme, rest = "", url
    if "@" in rest and not rest.startswith("/"):
        # A password may hold an unescaped "/" or "?", so an "@" after a "?" can be either's.
        hidden, _, rest = rest.rpartition("@")
        if "?" in hidden:
            rest = "..."
    return scheme + mark + rest.partition("?")[0]


def split_url(url: str) -> SplitResult:
    """Parse a setting, with errors that do not quote its credentials."""
    try:
        parts = urlsplit(url)
        if parts.port != 0:
            return parts
    except ValueError:
        pass
    raise UsageError(f"{redacted(url)!r} has a bad host or port (in a password, escape / ? and #)")


def request_headers(headers: Headers) -> dict[str, str]:
    """Check a user's headers, with errors that quote no value. Those of one name are joined."""
    if isinstance(headers, Mapping):
        pairs = [(name, ":", value) for name, value in headers.items()]
    else:
        pairs = [line.partition(":") for line in ([headers] if isinstance(headers, str) else headers)]
    checked: dict[str, str] = {}
    for number, (name, colon, value) in enumerate(pairs, 1):
        if not (colon and _HEADER_NAME.fullmatch(name) and isinstance(value, str)):
            raise UsageError(f"origin header number {number} is not of the form 'Name: value'")
        name, value = name.title(), value.strip()
        if not value.replace("\t", " ").isprintable():
            raise UsageError(f"the origin header {name} has a line break or a control character in its value")
        if _SET_BY_THE_CLIENT.fullmatch(name):
            raise UsageError(f"{name} cannot be an origin header: duecache sets it where it is needed")
        joint = "; " if name == "Cookie" else ", "
        checked[name] = checked[name] + joint + value if name in checked else value
    return checked


def climbs(path: str) -> bool:
    """Whether some server could find a dot segment in `path`, however often and loosely it decodes."""
    for _ in range(_MAX_DECODINGS):
        if "%" not in path and path.isascii():
            return bool(_DOT_SEGMENT.search(path))
        plain = path
        for escapes, letter in _ODD_ESCAPES.items():
            plain = re.sub(escapes, letter, plain, flags=re.IGNORECASE)
        plain = unicodedata.normalize("NFKC", unquote(plain))
        if plain == path:
            return bool(_DOT_SEGMENT.search(path))
        path = plain
    return True


def _server(parts: SplitResult) -> tuple[str, str | None, int | None]:
    return parts.scheme, parts.hostname, parts.port or _DEFAULT_PORTS.get(parts.scheme)


class BaseUrl:
    """An http(s) base. Its methods return an encoded URL below it, or raise RequestError.

    Send that URL as it is (`yarl.URL(url, encoded=True)`), and let no client follow redirects by itself.
    """

    def __init__(self, url: str, headers: Headers = ()) -> None:
        if not url.isprintable():
            raise UsageError(f"{redacted(url)!r} has a character that cannot stand in a URL")
        parts = split_url(url)
        if parts.scheme not in _DEFAULT_PORTS or not parts.hostname:
            raise UsageError(f"{redacted(url)!r} is not of the form http(s)://host[:port][/path]")
        if parts.query or parts.fragment or climbs(parts.path):
            raise UsageError(f"the base {redacted(url)!r} cannot have a query, a fragment or a dot segment")
        try:
            host = parts.netloc.rpartition("@")[2].encode("idna").decode()
        except UnicodeError:
            raise UsageError(f"{redacted(url)!r} has a bad host name") from None
        self.path = quote(parts.path.rstrip("/"), _PLAIN_IN_TARGET) + "/"
        self.url = f"{parts.scheme}://{host}{self.path}"
        """The base without credentials, ending in a slash."""
        self.name = self.url
        """The base as the user knows it, for messages and records."""
        self.headers = request_headers(headers)
        """What goes with every request, the URL's credentials included. Treat the values as secrets."""
        if parts.username is not None:
            if "Authorization" in self.headers:
                raise UsageError("the origin has both a user in its URL and an Authorization header")
            secret = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
            self.headers["Authorization"] = "Basic " + b64encode(secret).decode()
        self._server = _server(urlsplit(self.url))

    async def headers_for(self, method: str, url: str) -> Mapping[str, str]:
        """The headers for one request below the base. A base that signs its requests does so here."""
        return self.headers

    def for_key(self, key: str) -> str:
        """The URL of a key, which is a literal path: `?`, `#`, `%` and spaces in it are text."""
        if climbs(key):
            raise RequestError(f"key {shown(key)} could lead outside the origin")
        return self.url + quote(key.removeprefix("/"), _PLAIN_IN_KEY)

    def for_target(self, target: str) -> str:
        """The URL of an encoded path and query. Escapes are kept as they are, since signatures cover them."""
        path = target.partition("?")[0]
        if climbs(path):
            raise RequestError(f"path {shown(path)} could lead outside the origin")
        plain = _PLAIN_IN_TARGET + "|{}^"
        return self.url + quote(target.removeprefix("/"), plain, errors="surrogateescape")

    def for_redirect(self, url: str, location: str) -> str:
        """Where a `Location` header in the answer to `url` leads."""
        try:
            parts = urlsplit(urljoin(url, location))
            inside = _server(parts) == self._server and parts.path.startswith(self.path)
        except ValueError:
            inside = False
        if not inside:
            raise RequestError(f"the origin redirects outside its base, to {shown(redacted(location))}")
        query = f"?{parts.query}" if parts.query else ""
        return self.for_target(parts.path[len(self.path) - 1 :] + query)
