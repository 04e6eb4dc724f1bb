"""The flags that say where `serve` listens, and who may connect."""

import ssl
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from ..stream.address import Address
from ..stream.model import UsageError
from ..stream.sockets.server import MAX_CONNECTIONS, MAX_UNSENT, Access
from .flags import flag_group, panel_flag


@dataclass(frozen=True)
class Sockets:
    addresses: list[Address]
    access: Access


_flag = partial(panel_flag, "Sockets")


def _sockets(
    listen: Annotated[
        list[str] | None,
        _flag("--listen", "URL", "tcp://HOST:PORT or unix:///PATH; repeatable.", show_default=False),
    ] = None,
    token: Annotated[str | None, _flag("--token", "TEXT", "What a client's first record must carry.")] = None,
    token_file: Annotated[Path | None, _flag("--token-file", "FILE", "Read the token from a file.")] = None,
    tls_cert: Annotated[
        Path | None, _flag("--tls-cert", "FILE", "Speak TLS on every TCP socket (PEM).")
    ] = None,
    tls_key: Annotated[
        Path | None, _flag("--tls-key", "FILE", "Its key, if that is a separate file.")
    ] = None,
    allow_anyone: Annotated[
        bool, _flag("--allow-anyone", None, "Listen beyond loopback although there is no token.")
    ] = False,
    max_connections: Annotated[
        int, _flag("--max-connections", "N", "Connections allowed at once.", min=1)
    ] = MAX_CONNECTIONS,
    max_unsent: Annotated[
        int, _flag("--max-unsent", "BYTES", "Unsent answers allowed for one connection.", min=1)
    ] = MAX_UNSENT,
) -> Sockets:
    if token_file is not None:
        if token is not None:
            raise UsageError("give --token or --token-file, not both")
        try:
            token = token_file.read_text(encoding="utf-8-sig").strip()
        except (OSError, UnicodeError) as error:
            raise UsageError(f"cannot read the token in {token_file}: {error}") from None
    if token == "":
        raise UsageError("the token is empty")
    addresses = [Address.from_url(url) for url in listen or ()]
    for address in addresses:
        if not (token or allow_anyone or address.is_local()):
            raise UsageError(f"{address} can be reached from other machines: give --token, or --allow-anyone")
    tls = _tls(tls_cert, tls_key)
    return Sockets(
        addresses, Access(token=token, tls=tls, max_connections=max_connections, max_unsent=max_unsent)
    )


def _tls(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key is not None:
            raise UsageError("--tls-key needs --tls-cert")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise UsageError(
            f"cannot use the certificate {certificate} and key {key or 'in it'}: {error}"
        ) from None
    return context


with_sockets = flag_group("sockets", _sockets)
