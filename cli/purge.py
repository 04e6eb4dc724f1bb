"""duecache purge."""

import asyncio
import re
from pathlib import Path
from typing import Annotated
from urllib.parse import unquote

import anyio
import typer

from ..stream.model import DuecacheError, UsageError
from ..stream.sockets.client import connect
from ..stream.urls import redacted

_SITE = re.compile(r"\Ahttps?://[^/?]*(?=/)", re.IGNORECASE)


def purge(
    path: Annotated[str, typer.Argument(metavar="PATH", help="The path and query, as a viewer sends them.")],
    prefix: Annotated[bool, typer.Option("--prefix", help="Remove all that starts with PATH.")] = False,
    to: Annotated[
        str, typer.Option("--to", metavar="URL", help="A --listen socket of steer or serve.")
    ] = "tcp://127.0.0.1:7070",
    token: Annotated[str | None, typer.Option("--token", metavar="TEXT", help="The socket's token.")] = None,
    token_file: Annotated[
        Path | None, typer.Option("--token-file", metavar="FILE", help="Read the token from a file.")
    ] = None,
) -> None:
    """Remove a URL or a whole title from a running cache, with every slice and variant."""
    if not path:
        raise UsageError("PATH is empty; to remove everything, give / and --prefix")
    if token_file is not None:
        token = token_file.read_text(encoding="utf-8-sig", errors="replace").strip()

    async def run() -> int:
        async with connect(to, token=token) as cache:
            # All at once, so that a pinned copy is not back in time to be counted twice.
            calls = [
                cache.invalidate(prefix=name) if prefix else cache.invalidate(name) for name in _names(path)
            ]
            return sum(await asyncio.gather(*calls))

    try:
        removed = anyio.run(run)
    except OSError as error:
        raise DuecacheError(f"cannot reach {redacted(to)}: {error}; give --to the cache's --listen") from None
    print(f"removed {removed} {'copy' if removed == 1 else 'copies'}")


def _names(path: str) -> list[str]:
    """The path, and the key under which a cache that knows nothing of URLs would load it."""
    target = _SITE.sub("", path)
    names = [path, target]
    if target.startswith("/") and "?" not in target:
        names.append(unquote(target[1:]))
    return [name for name in dict.fromkeys(names) if name]
