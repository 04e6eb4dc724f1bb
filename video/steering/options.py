"""Where the nginx that is steered can be found, and how it is to be steered."""

from dataclasses import dataclass
from pathlib import Path

from ...stream.address import Address


@dataclass(frozen=True, kw_only=True)
class Options:
    cache_dir: Path
    feed: Address
    nginx: Address
    read_ahead: int = 0
    observe: bool = False
    series_pattern: str | None = None

    @property
    def nginx_url(self) -> str:
        return f"{'https' if self.nginx.tls else 'http'}://{self.nginx.host_port}"
