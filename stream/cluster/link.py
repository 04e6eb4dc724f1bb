"""A connection to NATS that rides out the loss of a server, and the JetStream calls that all parts use."""

import logging
import re
import ssl
from base64 import b64decode
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from itertools import count
from math import inf
from pathlib import Path
from secrets import token_hex
from typing import Any, NamedTuple, TypeVar, TypeVarTuple
from urllib.parse import parse_qsl, unquote

import anyio
import nats.errors
import orjson
from nats.aio.client import Client
from nats.js.errors import APIError, NotFoundError

from ..extras import require
from ..model import MAX_RECORD_BYTES, DuecacheError, UsageError, shown
from ..urls import redacted, split_url

logger = logging.getLogger("duecache")

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

NANOSECONDS = 1_000_000_000
TROUBLE = (nats.errors.Error, TimeoutError, OSError)
PATIENCE = 30.0  # An election takes JetStream up to 9 s, and more if the vote splits.
NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
_TIMEOUT = 1.5
_ROOM_FOR_HEADERS = 256
_NO_MESSAGE = 10037
# "Temporarily unavailable", "stream offline", "no suitable peers", and a duplicate still being stored.
_PASSING = (10008, 10118, 10005, 10158)
# The storage of the account, of the server (twice) or of the stream is used up; a bound is over the limit.
_FULL = (10002, 10023, 10047, 10077, 10122)
_PATIENCE_WHEN_FULL = 2.0


class Unavailable(DuecacheError):
    """JetStream did not answer in time."""


class Kept(NamedTuple):
    sequence: int
    subject: str
    data: bytes


@dataclass(frozen=True)
class Location:
    """`nats[+tls]://[USER:PASSWORD@ or TOKEN@]HOST[:PORT][,HOST[:PORT]...][/NAME][?OPTION=FILE&...]`."""

    servers: list[str]
    name: str
    options: dict[str, Any]
    shown: str

    @classmethod
    def parse(cls, url: str, token: str | None = None, tls: ssl.SSLContext | None = None) -> "Location":
        match = re.fullmatch(r"(nats(?:\+tls)?)://(?:([^/?#]*)@)?([^/?#@]+)/?([^?#@]*)(?:\?([^#]*))?", url)
        if match is None:
            raise UsageError(
                f"{redacted(url)!r} is not nats://HOST[:PORT][,HOST[:PORT]...][/NAME] "
                "(in a password, escape / ? and #)"
            )
        scheme, secret, hosts, name, query = match.groups("")
        name = name or "default"
        if not NAME.fullmatch(name):
            raise UsageError(f"a cache's name is up to 64 letters, digits, _ and -, not {shown(name)}")
        servers = [f"nats://{host}" for host in hosts.split(",")]
        if not all(split_url(server).hostname for server in servers):
            raise UsageError(f"{redacted(url)!r} has an empty host")
        files = _files(query)
        options: dict[str, Any] = {"token": token, "tls": tls}
        user, colon, password = map(unquote, secret.partition(":"))
        if colon:
            options |= {"user": user, "password": password}
        elif user and token is None:
            options["token"] = user
        if creds := files.pop("creds", None):
            options["user_credentials"] = _checked_creds(creds)
        if tls is None and (files or scheme == "nats+tls"):
            options["tls"] = _tls(files)
        return cls(servers, name, options, f"{scheme}://{hosts}/{name}")


def _files(query: str) -> dict[str, str]:
    files = dict(parse_qsl(query, keep_blank_values=True))
    for option, path in files.items():
        if option not in ("creds", "ca", "cert", "key"):
            raise UsageError(f"nats:// has no option {shown(option)}; it has creds, ca, cert and key")
        if not Path(path).is_file():
            raise UsageError(f"the nats:// option {option} must name a file, and {shown(path)} is none")
    return files


def _checked_creds(path: str) -> str:
    require("nkeys", "nats", "a NATS credentials file")
    text = Path(path).read_bytes()
    if b"BEGIN NATS USER JWT" not in text or b"BEGIN USER NKEY SEED" not in text:
        raise UsageError(f"{path} is not a NATS credentials file, with a user's JWT and seed")
    return path


def _tls(files: dict[str, str]) -> ssl.SSLContext:
    if "key" in files and "cert" not in files:
        raise UsageError("the nats:// option key needs cert")
    try:
        context = ssl.create_default_context(cafile=files.get("ca"))
        if "cert" in files:
            context.load_cert_chain(files["cert"], files.get("key"), password="")
    except OSError as error:
        raise UsageError(f"cannot use {', '.join(files.values())} for TLS: {error}") from None
    return context


class Link:
    def __init__(self, location: Location) -> None:
        self.name = location.name
        self.client = Client()
        self.js = self.client.jetstream(timeout=_TIMEOUT)
        self._location = location
        self._ids = (f"{prefix}-{number}" for prefix in [token_hex(8)] for number in count())
        self._next_warning = 0.0

    def __str__(self) -> str:
        return self._location.shown

    @property
    def max_bytes(self) -> int:
        """The most that one message can carry."""
        return min(self.client.max_payload, MAX_RECORD_BYTES) - _ROOM_FOR_HEADERS

    async def api(self, call: str, arguments: dict[str, Any] | None = None) -> dict[str, Any]:
        """One call of the JetStream API, in plain JSON, to which no library has added defaults."""
        body = orjson.dumps(arguments) if arguments else b""
        message = await self.client.request(f"$JS.API.{call}", body, timeout=_TIMEOUT)
        reply: dict[str, Any] = orjson.loads(message.data)
        if "error" in reply:
            APIError.from_error(reply["error"])
        return reply

    async def next_message(self, stream: str, subject: str, after: int) -> Kept | None:
        try:
            reply = await self.api(f"STREAM.MSG.GET.{stream}", {"seq": after + 1, "next_by_subj": subject})
        except NotFoundError as error:
            if error.err_code != _NO_MESSAGE:
                raise
            return None
        message = reply["message"]
        return Kept(message["seq"], message["subject"], b64decode(message.get("data", "")))

    async def store(self, subject: str, data: bytes, patience: float = inf) -> None:
        """Return once a stream has the message. However often it has to be sent, the stream keeps one."""
        headers = {"Nats-Msg-Id": next(self._ids)}
        await self.persist(lambda: self.js.publish(subject, data, headers=headers), patience=patience)

    async def persist(
        self,
        call: Callable[[*Arguments], Awaitable[Result]],
        *arguments: *Arguments,
        patience: float = PATIENCE,
    ) -> Result:
        """Repeat a call until JetStream answers it. A refusal is an answer, and is raised as APIError.

        One for lack of room is waited out: briefly, unless `patience` is endless.
        """
        start = anyio.current_time()
        while True:
            try:
                return await call(*arguments)
            except TROUBLE as error:
                self.check_open()
                waited = anyio.current_time() - start
                if isinstance(error, APIError) and getattr(error, "err_code", None) not in _PASSING:
                    if not lacks_room(error) or (
                        patience < inf and waited > min(patience, _PATIENCE_WHEN_FULL)
                    ):
                        raise
                elif waited > patience:
                    raise Unavailable(
                        f"JetStream at {self} has not answered for {patience:g} s ({explain(error)})"
                    ) from None
                if waited > _TIMEOUT:
                    self.warn("waiting for JetStream", error)
            await anyio.sleep(0.1)

    def check_open(self) -> None:
        if self.client.is_closed:
            raise DuecacheError(f"{self} has closed the connection ({explain(self.client.last_error)})")

    def warn(self, text: str, error: Exception | str) -> None:
        if anyio.current_time() >= self._next_warning:
            self._next_warning = anyio.current_time() + 5
            logger.warning("%s at %s (%s)", text, self, explain(error))

    async def _connect(self) -> None:
        """The library would try for ever. That is right for a lost connection, but not for the first."""
        servers, errors, first = self._location.servers, [], anyio.CancelScope()
        connected = False

        async def on_error(error: Exception) -> None:
            if connected:
                self.warn("trouble with NATS", error)
            else:
                errors.append(error)
                if len(errors) >= len(servers):
                    first.cancel()

        with first:
            await self.client.connect(
                servers,
                name="duecache",
                error_cb=on_error,
                max_reconnect_attempts=-1,
                reconnect_time_wait=0.25,  # type: ignore[arg-type]
                ping_interval=1,
                max_outstanding_pings=3,
                **self._location.options,
            )
            connected = True
        if not connected:
            raise ConnectionError(f"cannot connect to {self} ({explain(errors[-1])})")


def lacks_room(error: APIError) -> bool:
    """A cluster says so as one of the reasons for which it has "no suitable peers"."""
    return getattr(error, "err_code", None) in _FULL or "insufficient storage" in explain(error)


def explain(error: Exception | str | None) -> str:
    text = getattr(error, "description", None) or str(error)
    return (text or type(error).__name__).removeprefix("nats: ")


@asynccontextmanager
async def open_link(location: Location) -> AsyncIterator[Link]:
    """Raises ConnectionError if no server lets us in, and UsageError if JetStream is switched off."""
    link = Link(location)
    try:
        await link._connect()
        try:
            await link.client.request("$JS.API.INFO", timeout=_TIMEOUT)
        except nats.errors.NoRespondersError:
            raise UsageError(f"{link} has no JetStream: start nats-server with --jetstream") from None
        except TROUBLE:
            pass  # It may be holding an election.
        yield link
    except APIError as error:
        raise DuecacheError(f"JetStream at {link} refused a call: {explain(error)}") from error
    finally:
        with anyio.move_on_after(1, shield=True), suppress(*TROUBLE):
            await link.client.close()
