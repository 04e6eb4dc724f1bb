"""Asking the processor for records before they are needed.

A key is evicted or falls due long after it was last visited, and its record is then hundreds of cycles away.
But the queues say which key comes next. These are hints, which change no result. Only compiled code can give
them: it calls the functions of cpuapi.pxd in their place.
"""


def referents(part: object) -> None:
    """Fetch whatever the part refers to. It may be None."""
