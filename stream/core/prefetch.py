"""Asking the processor for a key's objects before they are needed.

A key is evicted or falls due long after it was last visited, and its record is then hundreds of cycles away.
But the queues say which key comes next. This is a hint, which changes no result. Only compiled code can give
it: it calls the function of cpuapi.pxd in its place.
"""

from collections.abc import Callable

referents: Callable[[object], object] = callable  # the cheapest call that does nothing
"""Fetch whatever an object refers to."""
