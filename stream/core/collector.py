"""Keeping the records of keys out of the sight of Python's cycle collector.

It would walk over all of them again and again and find nothing, which takes a fifth of the time, and pauses a
large cache for seconds. So what a table holds is hidden, and is shown again when it leaves the table or the
table goes. Only compiled code can do this: it calls the functions of gcapi.pxd in place of these.
"""


def hide(part: object) -> None:
    """The collector will take the part, and all that it refers to, to be in use."""


def show(part: object) -> None:
    """Undo `hide`, if the part is hidden. It may be None."""
