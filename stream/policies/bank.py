"""When the guard leaves the plan that it follows, and what that guarantees.

The followed plan has a *balance*. It pays its own costs from it, and earns the other plan's: twice over if
it is `fast`, and once if it is `paper`. The guard switches when the balance is overdrawn by more than the
allowance A, which is 64 times the least weight or penalty above 0 seen so far. No request can raise that.

Memory is short because earnings are capped at about the cost of a switch, which at worst refills the cache.
That is taken to be the cost of a *round*: of as many of the plan's latest steps, among those that cost
anything, as there are resident keys. So the cap follows the traffic's present weights.

What a switch really costs is known only as the keys taken over are asked for. Each such payment is a
*deposit* in the new plan's balance, above the cap, and again in the other's at the next switch. So switches
that prove dear become rare. In a round and in deposits, an amount counts for no more than the largest one
before it, so that one enormous request buys no credit.

The bound, for deadlines and penalties and keys that keep their weight and size. Take any stretch of the
stream, whatever came before. Let F and P be what `fast` and `paper` pay during it, and S the most that A, a
round, or refilling the cache and answering all who wait can come to. Cut it into *phases* at the switches,
and let a phase's *stake* be A and its deposits.

- In a phase, the guard pays at most what the followed plan earns, and the stake. The step that overdraws
  the balance is not carried out. A phase that began before the stretch may also spend what it had saved,
  and what was deferred (guarded.py).
- A phase ends only when the followed plan has paid at least the stake.
- Every deposit is made for each plan, and A never rises. So the stakes of `fast`'s phases and those of
  `paper`'s add up to the same T, which also covers the switches.

So T is at most what either plan pays in its own phases. Following `paper` costs its part of P, following
`fast` twice the rest of P and T, and the switches T: at most 3 P. In the same way, it is at most 3 F. The
two unfinished phases, the amounts that were not counted in full, and the loads that the controller had put
off add at most 10 S. The total is at most 3 min(F, P) + 10 S.
"""

import math
from typing import Final

from ..core.links import Part

ALLOWANCE = 64
_SHORTEST_ROUND: Final = 64


class Bank(Part):
    def __init__(self) -> None:
        self._balance = 0.0
        self._least = self._allowance = math.inf
        self._deposits = 0.0  # all that this phase has had
        self._fresh_deposits = 0.0  # those for its own switch
        self._dearest_payment = 0.0
        self._last_round = self._round = self._dearest_step = 0.0
        self._steps = 0  # in this round

    def see(self, amount: float) -> None:
        """A request has this weight or penalty."""
        if 0 < amount < self._least:
            self._least = amount
            self._allowance = ALLOWANCE * amount

    def settle(self, earned: float, paid: float, resident: int) -> bool:
        """Book one step of the followed plan. False if that overdraws its balance."""
        if paid > 0:
            if paid > self._dearest_step:
                self._round += self._dearest_step
                self._dearest_step = paid
            else:
                self._round += paid
            self._steps += 1
            if self._steps >= resident and self._steps >= _SHORTEST_ROUND:
                self._last_round = self._round
                self._round = self._dearest_step = 0.0
                self._steps = 0
        self._balance += earned - paid
        if self._balance > self._last_round:
            self._balance = min(self._balance, max(self._deposits, self._last_round, self._round))
        return self._balance >= -self._allowance

    def switch(self) -> None:
        self._balance = self._deposits = self._fresh_deposits
        self._fresh_deposits = 0.0

    def deposit(self, payment: float) -> None:
        """The last switch has cost this much more."""
        amount = min(payment, self._dearest_payment)
        self._dearest_payment = max(payment, self._dearest_payment)
        self._balance += amount
        self._deposits += amount
        self._fresh_deposits += amount
