"""ConvertOffline: from stars to a plan of loads and evictions that costs a constant times their weight.

When a window is due and the cache is full, the lightest page goes. If the due page is not much heavier, that
eviction needs someone to pay for it. So cached pages with a recent star (Z*) go too, and the free slot serves
every waiting window that holds a star, and the light ones that hold none (U°). The reverse delete then takes
back those services of starred windows that a later load makes needless.

Departures from the printed algorithm:

- Z* is taken before the lightest page leaves, and may contain it. Otherwise it can be empty.
- U° is the windows *without* a star, and a page with several waiting windows is judged by the earliest.
- The reverse delete is greedy. It leaves at most two services for each star, where the paper's leaves four.
"""

from typing import Literal, NamedTuple

import numpy as np

from .stars import Stars
from .timeline import Flags, Ints
from .windows import Windows


class Event(NamedTuple):
    step: int
    op: Literal["load", "evict", "pass"]
    """To pass is to be loaded and evicted at once."""
    page: int
    due: int | None = None
    """For a service that may be taken back, the earliest deadline that it meets."""


def convert(windows: Windows, stars: Stars, slots: int) -> list[Event]:
    return _reverse_delete(_Conversion(windows, stars, slots).run())


class _Conversion:
    def __init__(self, windows: Windows, stars: Stars, slots: int) -> None:
        self._windows, self._stars, self._slots = windows, stars, slots
        pages = len(windows.weight)
        self._events: list[Event] = []
        self._cache = np.zeros(min(slots, pages), np.intp)  # The first len(self._slot) entries are in use.
        self._slot: dict[int, int] = {}
        self._starred: dict[int, int] = {}  # The earliest waiting window of a page, if it holds a star;
        self._bare: dict[int, int] = {}  # and if it does not.
        self._last_star = np.full(pages, -1)
        self._last_start = np.full(pages, -1)  # of the page's last window to have ended
        self._next_start = np.zeros(pages, np.intp)  # of its next to arrive

    def run(self) -> list[Event]:
        windows, stars = self._windows, self._stars
        page, start, has_star = windows.page.tolist(), windows.start.tolist(), self._has_star().tolist()
        live, following = self._innermost()
        arrivals = sorted(live, key=start.__getitem__, reverse=True)
        marks = sorted(zip(stars.step.tolist(), stars.page.tolist(), strict=True), reverse=True)
        for step in live:
            while arrivals and start[arrivals[-1]] <= step:
                window = arrivals.pop()
                p = page[window]
                self._next_start[p] = following.get(window, len(page))
                if not (p in self._slot or p in self._starred or p in self._bare):
                    (self._starred if has_star[window] else self._bare)[p] = window
            while marks and marks[-1][0] <= step:
                when, p = marks.pop()
                self._last_star[p] = when
            p = page[step]
            if self._waits(p, step) and len(self._slot) == self._slots:
                self._make_room(step)
            if self._waits(p, step):
                self._load(step, p)
            self._last_start[p] = start[step]
        return self._events

    def _has_star(self) -> Flags:
        windows, steps = self._windows, len(self._windows.page)
        places, base = np.sort(self._stars.page * steps + self._stars.step), windows.page * steps
        before = np.searchsorted(places, base + windows.start)
        return before < np.searchsorted(places, base + np.arange(steps), "right")

    def _innermost(self) -> tuple[list[int], dict[int, int]]:
        """The windows to serve that hold no other of their page, and for each the start of the next."""
        page, start = self._windows.page.tolist(), self._windows.start.tolist()
        live, following = [], {}
        last: dict[int, int] = {}
        for window in np.flatnonzero(~self._stars.penalised).tolist():
            if page[window] in last:
                if start[window] <= start[last[page[window]]]:
                    continue
                following[last[page[window]]] = start[window]
            last[page[window]] = window
            live.append(window)
        return live, following

    def _waits(self, page: int, window: int) -> bool:
        return window in (self._starred.get(page), self._bare.get(page))

    def _make_room(self, step: int) -> None:
        windows, cache = self._windows, self._cache
        weight = windows.weight
        recent = self._last_star[cache] >= np.minimum(self._last_start[cache], windows.start[step])
        payers = self._ranked(cache[recent])
        least = weight[cache].min()
        lightest = (
            payers if payers and weight[payers[0]] == least else self._ranked(cache[weight[cache] == least])
        )
        self._evict(step, lightest[0])
        if weight[windows.page[step]] > 2 * least:
            return

        self._events += [Event(step, "pass", page, due) for page, due in self._starred.items()]
        self._starred.clear()
        bare = sorted(self._bare, key=weight.__getitem__)
        # p* is the lightest page of Z* that, with those no heavier, pays half for U° up to twice its weight.
        paying, asking = weight[payers], weight[bare]
        evicted, served = (
            np.searchsorted(paying, paying, "right"),
            np.searchsorted(asking, 2 * paying, "right"),
        )
        owed = np.append(0.0, np.cumsum(asking))[served]
        enough = np.flatnonzero(owed <= 2 * np.cumsum(paying)[evicted - 1] * (1 + 1e-9))
        if not len(enough):
            raise RuntimeError("the starred pages cannot pay for the waiting windows")
        for page in payers[: evicted[enough[0]]]:
            if page in self._slot:
                self._evict(step, page)
        for page in bare[: served[enough[0]]]:
            del self._bare[page]
            self._events.append(Event(step, "pass", page))

    def _ranked(self, pages: Ints) -> list[int]:
        """Lightest first; among equals, the one that is wanted last."""
        ranked: list[int] = pages[
            np.lexsort((-self._next_start[pages], self._windows.weight[pages]))
        ].tolist()
        return ranked

    def _load(self, step: int, page: int) -> None:
        self._starred.pop(page, None)
        self._bare.pop(page, None)
        self._cache[len(self._slot)] = page
        self._slot[page] = len(self._slot)
        self._events.append(Event(step, "load", page))

    def _evict(self, step: int, page: int) -> None:
        moved = int(self._cache[len(self._slot) - 1])
        self._cache[self._slot[page]] = moved
        self._slot[moved] = self._slot[page]
        del self._slot[page]
        self._events.append(Event(step, "evict", page))


def _reverse_delete(events: list[Event]) -> list[Event]:
    """Take back each service whose windows, and those left to it, are still open at the page's next load."""
    needless = set()
    open_service: dict[int, tuple[int, int]] = {}  # By page: the event, and the earliest deadline it meets.
    for number, (step, op, page, due) in enumerate(events):
        if op == "evict":
            continue
        earlier, inherited = open_service.pop(page, (-1, -1))
        if step <= inherited:
            needless.add(earlier)
        if due is not None:
            open_service[page] = number, inherited if step <= inherited else due
    return [event for number, event in enumerate(events) if number not in needless]
