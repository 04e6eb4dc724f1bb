"""Which origin a stored copy came from, so that a restart with another does not serve the old one's bytes."""

import hashlib
import logging

log = logging.getLogger(__name__)


class Provenance:
    def __init__(self, origin_name: str, cache_name: str) -> None:
        self.mark = hashlib.sha256(origin_name.encode(errors="replace")).hexdigest()[:16]
        """Goes into each record. It is a digest, since even the path of a URL can be a secret."""
        self.first_mark = self.mark
        """The first that the cache was opened with. It stands for the records that have none."""
        self._cache_name = cache_name
        self._warned = False

    def is_suspect(self, mark: object) -> bool:
        if (mark or self.first_mark) == self.mark:
            return False
        if not self._warned:
            self._warned = True
            log.warning("%s holds copies from another origin; each is checked before use", self._cache_name)
        return True
