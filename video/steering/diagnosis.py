"""Tells a wrong set-up from what the log and the directory show, and says what to change."""

import logging
import os
import time
from collections import Counter
from pathlib import Path
from typing import Literal

from ...stream.model import shown
from .options import Options

logger = logging.getLogger("duecache")

Sign = Literal[
    "line",  # any that could be read
    "bad line",
    "keyless",  # a line from a location that caches, without a key
    "matched",  # a line whose key has a file
    "unmatched",  # a successful line whose key has none
    "logged file",
    "unlogged file",
    "lost file",
]

_HALF_LIFE = 15.0
_SILENCE = 5.0  # seconds from the start without a line
_FEW, _MANY = 3, 50


def no_permission(root: Path, error: str | None) -> str:
    try:
        owner = f" ({root.owner()})"
    except (KeyError, OSError):
        owner = ""
    return (
        f"no permission for the files in {root} as user {os.geteuid()}: {error}; "
        f"run duecache as the user of nginx's workers, who owns them{owner}"
    )


class Diagnosis:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._signs: Counter[Sign] = Counter()
        self._examples: dict[Sign, str] = {}
        self._started = self._halved = time.monotonic()
        self._trouble: OSError | None = None
        self._kind = ""

    def note(self, sign: Sign, example: str = "") -> None:
        self._signs[sign] += 1
        self._examples[sign] = example

    def problem(self, trouble: OSError | None) -> str:
        """What is wrong now, if anything. Each change of that is logged."""
        now = time.monotonic()
        if now > self._halved + _HALF_LIFE:
            self._halved, self._trouble = now, None
            self._signs = Counter({sign: count // 2 for sign, count in self._signs.items()})
        self._trouble = trouble or self._trouble
        kind, text = self._judge(now)
        if kind != self._kind:
            logger.log(
                logging.WARNING if kind else logging.INFO, "%s", text or "the set-up shows no fault now"
            )
        self._kind = kind
        return text

    def _judge(self, now: float) -> tuple[str, str]:
        signs, examples, root = self._signs, self._examples, self._options.cache_dir
        # A problem is found on a few signs only if things have never worked.
        enough = _MANY if "matched" in examples else 1
        if isinstance(self._trouble, PermissionError):
            return "permission", no_permission(root, self._trouble.strerror)
        if self._trouble is not None:
            return "disk", f"cannot use the files in {root}: {self._trouble.strerror}"
        if signs["bad line"] > signs["line"]:
            return "format", (
                f"the feed has lines in another format, such as {shown(examples['bad line'])}; "
                "give access_log the log_format that --print-config prints"
            )
        silent = "line" not in examples and now > self._started + _SILENCE
        if silent or (not signs["line"] and signs["unlogged file"] >= enough):
            return "silence", (
                "no log lines are arriving from nginx; if it has had requests, add `access_log "
                f"syslog:server={self._options.feed.host_port} duecache;` to each location that caches, "
                "and reload it"
            )
        if not signs["matched"]:
            if signs["keyless"]:
                return "keyless", (
                    "the log lines have no cache key; in each location that caches, "
                    "`set $duecache_key` to what proxy_cache_key is"
                )
            if min(signs["unmatched"], signs["unlogged file"]) >= enough:
                return "key", (
                    f"nginx uses another cache key than it logs: it stored {shown(examples['unlogged file'])}"
                    f" and logged {shown(examples['unmatched'])}; "
                    "`set $duecache_key` to what proxy_cache_key is"
                )
            if signs["unmatched"] >= max(enough, _FEW):
                return "directory", (
                    f"nothing that nginx logs is in {root}, such as {shown(examples['unmatched'])}; check "
                    "that --cache-dir is its proxy_cache_path, that $duecache_key is its key, and "
                    "that the responses may be cached"
                )
        if signs["unlogged file"] >= max(_MANY, signs["logged file"]):
            return "gaps", (
                "most new files come without a log line; with slice, add `log_subrequest on;`, and if "
                "lines are being lost, raise net.core.rmem_max"
            )
        if signs["lost file"] >= max(_MANY, signs["logged file"] / 4):
            return "rival", (
                "something else is removing files; take max_size off proxy_cache_path, and check its "
                "inactive, keys_zone and min_free"
            )
        return "", ""
