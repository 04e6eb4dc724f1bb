"""How long a viewer can be kept waiting for a miss without noticing."""

from ...stream.wire.cmcd import Cmcd
from .options import Options

# A player takes a wait for a slow network. One of a quarter of the segment's duration still looks like four
# times the present bitrate, so it neither steps down nor is kept from stepping up.
_SHARE_OF_SEGMENT = 0.25
_MARGIN = 2.0  # A player chooses a rendition when it measures up to this many times its bitrate.
_SHARE_OF_SPARE_BUFFER = 0.5


def patience(cmcd: Cmcd, options: Options) -> float:
    """Seconds until the object should be on its way to the viewer; the load comes out of them."""
    if cmcd.urgent or cmcd.within is None:
        return 0.0
    seconds = min(options.max_wait, (cmcd.within - options.min_buffer) * _SHARE_OF_SPARE_BUFFER)
    if cmcd.duration is not None:
        seconds = min(seconds, cmcd.duration * _unnoticed_share(cmcd))
    return max(seconds, 0.0)


def _unnoticed_share(cmcd: Cmcd) -> float:
    """The share of the segment's duration that can be added to its download, and leave the best rendition."""
    rate = max(cmcd.rate, 1.0)
    if not (cmcd.bitrate and cmcd.throughput):
        return _SHARE_OF_SEGMENT / rate
    needed = _MARGIN * rate * max(cmcd.bitrate, cmcd.top_bitrate or 0)
    return min(_SHARE_OF_SEGMENT / rate, cmcd.bitrate / needed - cmcd.bitrate / cmcd.throughput)
