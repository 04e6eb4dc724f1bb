"""How `fast` sorts keys into kinds, and what a kind with little evidence borrows from the others.

A key that has been asked for again is sorted by its *score*, which says how often, and by its last gap, which
gives its *family*. On a loop every lap moves all keys on to a higher score, of which nothing is known yet.
Two things carry over what the earlier laps have taught:

- The family stays the same, so a kind is taken to behave like its family until it shows otherwise.
- A key is taken to be worth no less than one of the same age and a lower score. Otherwise a pause in the
  loop, or a scan, would look like the end of its keys. That doubt shrinks as keys of the kind are in fact
  lost from sight, so traffic that reads each key just twice is still understood.

A key that a reader has just passed takes its kind from the forecast wait instead (readers.py).
"""

import math

from ..core.links import Part
from .reuse import Kind, LifeTable, Span

# A key's score is 0 at its first request. A repeat adds 4, or only 1 if it follows at once, since a burst
# says little about the long run. There are three grades of score to two octaves.
_TOP_SCORE = 255
_GRADE_OF = [0] + [1 + math.floor(1.5 * math.log2(1 + score / 4)) for score in range(1, _TOP_SCORE + 1)]
_GRADES = _GRADE_OF[_TOP_SCORE] + 1
_FAMILIES = 3  # Gaps of up to the number of keys held, up to four times that, and longer.
_SCORED = _FAMILIES * _GRADES
_FORECASTS = 64  # two to an octave
_FAMILY_TRUST = 12  # All families together count for as much as this many keys of one family.


class Kinds(Part):
    __slots__ = ("_held", "all")

    def __init__(self) -> None:
        self.all: list[Kind | None] = [None] * (_SCORED + _FORECASTS)
        """By number; None until it is first used."""
        self._held = 0  # as of the last refit

    def score(self, score: int, gap: int) -> int:
        """A key's score once it has been asked for again, after `gap` ticks."""
        score += 4 if 4 * gap > self._held else 1
        return score if score < _TOP_SCORE else _TOP_SCORE

    def of_repeat(self, score: int, gap: int) -> int:
        """The number of such a key's kind. That of a new key is 0."""
        family = 0 if gap <= self._held else 1 if gap <= 4 * self._held else 2
        return family * _GRADES + _GRADE_OF[score]

    def of_forecast(self, wait: float) -> int:
        return _SCORED + min(_FORECASTS - 1, math.floor(2 * math.log2(1 + wait)))

    def start(self, number: int) -> Kind:
        """The kind of this number, ready for use. Until its first refit it is like the nearest in use."""
        kind = self.all[number]
        if kind is None:
            if number < _SCORED:
                kind = Kind(number, 1.0, self._nearest(number))
            else:
                kind = Kind(number, math.pow(2, (number - _SCORED) / 2 + 0.25), None)
            self.all[number] = kind
        return kind

    def refit(self, held: int, ticks: int, slack: float, keep: float) -> None:
        """Work out every kind's densities afresh from its counts, and then scale those by `keep`."""
        self._held = held
        span = Span(held, ticks)
        scored = [kind for kind in self.all[:_SCORED] if kind is not None]
        everyone, families = LifeTable(span), [LifeTable(span) for _ in range(_FAMILIES)]
        tables = [kind.life_table(span) for kind in scored]
        for kind, table in zip(scored, tables, strict=True):
            everyone.add(table)
            family = families[kind.number // _GRADES]
            family.add(table)

        overall = everyone.chances(span.first_guess(held), 2)
        usual = [family.chances(overall, _FAMILY_TRUST) for family in families]
        for kind, table in zip(scored, tables, strict=True):
            kind.learn(span, table, usual[kind.number // _GRADES], slack)
            kind.fade(span, keep)
            if (lower := self._lower(kind.number)) is not None:
                kind.lift(lower)

        for forecast in self.all[_SCORED:]:
            if forecast is not None:
                forecast.learn_forecast(span, forecast.life_table(span))
                forecast.fade(span, math.pow(keep, 0.2))  # The error of a forecast changes slowly.

    def _lower(self, number: int) -> Kind | None:
        """The kind in use with the next lower score in the same family, or else that of new keys."""
        for lower in range(number - 1, number - number % _GRADES, -1):
            if self.all[lower] is not None:
                return self.all[lower]
        return self.all[0] if number else None

    def _nearest(self, number: int) -> Kind | None:
        """The kind in use with the nearest score that is no higher, in the same family if there is one."""
        lower = self._lower(number)
        if lower is None or lower.number == 0:
            for grade in range(number % _GRADES, 0, -1):
                for kind in self.all[grade:_SCORED:_GRADES]:
                    if kind is not None:
                        return kind
        return lower
