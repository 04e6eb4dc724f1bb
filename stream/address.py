"""Where to listen or connect."""

import ipaddress
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

from .model import UsageError, shown


@dataclass(frozen=True)
class Address:
    """A TCP host and port, or the path of a Unix socket."""

    host: str = ""
    port: int = 0
    path: str | None = None
    tls: bool = False

    @classmethod
    def from_url(cls, url: str) -> "Address":
        scheme, _, rest = url.partition("://")
        if scheme == "unix" and rest:
            return cls(path=rest)
        if scheme in ("tcp", "tls"):
            address = cls.from_host_port(rest.removesuffix("/"))
            return cls(address.host, address.port, tls=scheme == "tls")
        raise UsageError(f"{shown(url)} is not tcp://HOST:PORT, tls://HOST:PORT or unix:///PATH")

    @classmethod
    def from_host_port(cls, text: str) -> "Address":
        """`HOST:PORT`, `[IPv6]:PORT`, or `:PORT` or `PORT` for loopback."""
        try:
            parts = urlsplit("//:" + text if text.isdigit() else "//" + text)
            if parts.port is not None and not (parts.path or parts.query or "@" in text):
                return cls(parts.hostname or "127.0.0.1", parts.port)
        except ValueError:
            pass
        raise UsageError(f"{shown(text)} is not HOST:PORT, with a port from 0 to 65535")

    def is_local(self) -> bool:
        """Whether only this machine can reach it."""
        if self.path is not None:
            return True
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise UsageError(f"cannot resolve {shown(self.host)}: {error}") from None
        return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)

    @property
    def host_port(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        if self.path is not None:
            return f"unix://{self.path}"
        return f"{'tls' if self.tls else 'tcp'}://{self.host_port}"
