"""Two plans side by side: follow the one that is usually cheaper, and fall back on the one with a bound.

Both plans see every request. With F and P for what `fast` and `paper` have cost so far, we leave `fast`
when F > 2 P + A, and go back when P > F. The test is made before a step's moves are passed on, so the step
that crosses the line is never paid for. The other plan commands nothing, so it takes its requests in
batches, which is quicker. Its cost can only rise, so it need not catch up until the test seems to be met.

A is the start-up allowance: 64 times the least weight or penalty above 0 seen so far. It scales with the
costs, and no request can raise it. With delay costs, `fast` often loads a key long before `paper` does.
Such a load is left out of F until `paper` has answered too, or `paper` would look cheap for being late.

The bound, for deadlines and penalties and keys that keep their weight and size, with M = min(F, P):
following `fast` costs at most 2 M + A in all, and following `paper` at most M. A switch loads only keys
that the new plan has loaded and drops only requests that it has dropped, so it costs at most what that plan
has cost, which is the lesser of the two at the time. That figure doubles from each switch to the next but
one, so all switches cost at most 4 M. The total is at most 7 M + A.
"""

from collections.abc import Iterable
from math import inf

from ..model import Request
from .protocol import DROP, EVICT, LOAD, Move, Policy

ALLOWANCE = 64
_MOST_BEHIND = 256


class Guarded:
    """Holds what the followed plan holds. Every request that waits here also waits in that plan."""

    def __init__(self, fast: Policy, paper: Policy) -> None:
        self.moves: list[Move] = []
        self.due = inf
        self.cost = 0.0
        self._fast = self._followed = fast
        self._paper = self._other = paper
        self._charged = 0.0  # how much of the followed plan's cost is accounted for
        self._least = inf
        self._switches = 0
        self._now = -inf
        self._waiting: dict[str, dict[Request, None]] = {}
        self._behind: list[Request] = []  # requests that the other plan has yet to see
        # What the other plan has done for requests that still wait here.
        self._served: dict[str, None] = {}
        self._dropped: dict[Request, None] = {}
        self._unpaid: set[str] = set()  # keys taken over at a switch; each costs a load if it is asked for
        self._early: dict[str, float] = {}  # loads by `fast` that `paper` has yet to match
        self._early_cost = 0.0
        self._delays = False

    def arrive(self, request: Request) -> bool:
        followed, key = self._followed, request.key
        self._now = request.time
        if len(self._behind) >= _MOST_BEHIND:
            self._catch_up()
        self._behind.append(request)
        if request.weight < self._least and request.weight:
            self._least = request.weight
        if request.penalty and request.penalty < self._least:
            self._least = request.penalty

        hit = followed.arrive(request)
        if hit:
            if self._unpaid and key in self._unpaid:
                self._unpaid.remove(key)
                self.cost += request.weight
        else:
            if key in self._waiting:
                self._waiting[key][request] = None
            else:
                self._waiting[key] = {request: None}
            if request.delay is not None:
                self._delays = True
        self.due = followed.due
        if followed.moves:
            self._pass_on()
        return hit

    def step(self) -> None:
        followed = self._followed
        due = followed.due
        if self._now < due < inf:
            self._now = due
        followed.step()
        if self._delays or not self._behind or due == inf or self._is_losing():
            self._step_other(due)
            if self._delays and followed is self._fast:
                self._excuse_early_loads()
            if self._is_losing():
                self._switch()
        if self._followed.moves:
            self._pass_on()
        self.due = self._followed.due

    def windows(self) -> int:
        self._catch_up()
        return max(self._fast.windows(), self._paper.windows())

    def held(self) -> Iterable[str]:
        return self._followed.held()

    def shed(self) -> str | None:
        key = self._followed.shed()
        self._pass_on()
        return key

    def forget(self, key: str) -> None:
        self._catch_up()
        self._fast.forget(key)
        self._paper.forget(key)
        self._unpaid.discard(key)

    def resize(self, key: str, size: int, weight: float) -> None:
        self._catch_up()
        self._fast.resize(key, size, weight)
        self._paper.resize(key, size, weight)
        self._note()
        self._pass_on()

    def report(self) -> dict[str, float]:
        self._catch_up()
        return {
            **self._paper.report(),
            "following_paper": int(self._followed is self._paper),
            "switches": self._switches,
            "paper_cost": self._paper.cost,
            "fast_cost": self._fast.cost,
        }

    def _is_losing(self) -> bool:
        if self._followed is self._paper:
            return self._paper.cost > self._fast.cost
        return self._fast.cost - self._early_cost > 2.0 * self._paper.cost + ALLOWANCE * self._least

    def _catch_up(self) -> None:
        """Give the other plan the requests that it has not seen."""
        other, waiting = self._other, self._waiting
        for request in self._behind:
            while other.due < request.time:
                other.step()
            key = request.key
            if key in waiting and request in waiting[key]:
                if other.moves:
                    self._note()
                if key in self._served and request is next(iter(waiting[key])):
                    del self._served[key]  # That load came before anyone who waits now.
                if other.arrive(request):
                    self._served[key] = None
            else:
                other.arrive(request)
        self._behind.clear()
        if other.moves:
            self._note()

    def _step_other(self, due: float) -> None:
        """Bring the other plan level with a step of the followed one."""
        self._catch_up()
        other = self._other
        if due == inf:
            other.step()
        else:
            while other.due <= due:
                other.step()
        self._note()

    def _pass_on(self) -> None:
        """Make the followed plan's moves our own."""
        followed = self._followed
        for move in followed.moves:
            if move[0] == LOAD:
                waiters = self._waiting.pop(move[1], ())
                self._served.pop(move[1], None)
                if self._dropped:
                    for request in waiters:
                        self._dropped.pop(request, None)
            elif move[0] == EVICT:
                if self._unpaid:
                    self._unpaid.discard(move[1])
            elif not self._stop_waiting(move[1]):
                continue  # It was answered before a switch.
            self.moves.append(move)
        followed.moves.clear()
        self.cost += followed.cost - self._charged
        self._charged = followed.cost

    def _note(self) -> None:
        """Note what the other plan's moves mean for the requests that wait here."""
        moves, waiting = self._other.moves, self._waiting
        for move in moves:
            if move[0] == LOAD:
                if move[1] in waiting:
                    self._served[move[1]] = None
                if self._early:
                    self._match(move[1])
            elif move[0] == DROP:
                if move[1] in waiting.get(move[1].key, ()):
                    self._dropped[move[1]] = None
                self._match(move[1].key)
        moves.clear()

    def _excuse_early_loads(self) -> None:
        for move in self._fast.moves:
            if move[0] != LOAD or (key := move[1]) in self._served or key in self._early:
                continue
            latest = next(reversed(self._waiting.get(key, {})), None)
            if latest is not None and latest.delay is not None and latest not in self._dropped:
                # No more than `paper` is bound to pay.
                self._early[key] = min(latest.weight, inf if latest.penalty is None else latest.penalty)
                self._early_cost += self._early[key]

    def _match(self, key: str) -> None:
        cost = self._early.pop(key, 0.0)
        self._early_cost = max(0.0, self._early_cost - cost) if self._early else 0.0

    def _stop_waiting(self, request: Request) -> bool:
        waiters = self._waiting.get(request.key)
        if waiters is None or request not in waiters:
            return False
        del waiters[request]
        self._dropped.pop(request, None)
        if not waiters:
            del self._waiting[request.key]
            self._served.pop(request.key, None)
        return True

    def _switch(self) -> None:
        """Change plans, leaving out the old one's latest moves."""
        old, new, moves = self._followed, self._other, self.moves
        before, after = dict.fromkeys(old.held()), dict.fromkeys(new.held())
        for move in reversed(old.moves):
            if move[0] == LOAD:
                before.pop(move[1], None)
            elif move[0] == EVICT:
                before[move[1]] = None
        # Everything goes, as the plans may hold a key at different sizes. The controller evicts only when
        # it needs the room, and then in this order, so keys that both plans hold stay where they are.
        moves += [(EVICT, key) for key in sorted(before, key=after.__contains__)]

        # The new plan will not come back to requests that it has answered, so they are answered now.
        for request in list(self._dropped):
            if request.key not in self._served:
                self._stop_waiting(request)
                moves.append((DROP, request))
                self.cost += (request.penalty or 0) + self._delay_cost(request)
        self._unpaid = {key for key in after if key not in before or key in self._unpaid}
        for key in self._served:
            waiters = self._waiting.pop(key)
            self.cost += next(reversed(waiters)).weight + sum(map(self._delay_cost, waiters))
            self._unpaid.discard(key)
            if key not in after:
                moves += [(LOAD, key), (EVICT, key)]
        moves += [(LOAD, key) for key in after]

        self._served.clear()
        self._dropped.clear()
        self._early, self._early_cost = {}, 0.0
        self._followed, self._other, self._charged = new, old, new.cost
        self._switches += 1
        self._note()

    def _delay_cost(self, request: Request) -> float:
        return 0 if request.delay is None else request.delay.cost(max(0, self._now - request.time))
