"""Linear and integer programs, solved by HiGHS."""

from collections.abc import Mapping
from math import inf

import numpy as np

from ..stream.model import DuecacheError
from .timeline import Floats

_LARGEST_COST = 2.0**20  # The solver's tolerances are absolute, so costs are scaled to suit them.


class Program:
    """Minimizes. Variables are numbered from 0 and are never negative."""

    def __init__(self) -> None:
        self._variables: list[tuple[float, float, bool]] = []  # cost, upper limit, whole
        self._limits: list[tuple[float, float]] = []
        self._row_starts = [0]
        self._columns: list[int] = []
        self._factors: list[float] = []

    def flag(self, cost: float = 0.0) -> int:
        """A variable that is 0 or 1."""
        self._variables.append((cost, 1.0, True))
        return len(self._variables) - 1

    def fraction(self, cost: float = 0.0, *, most: float = 1.0) -> int:
        self._variables.append((cost, most, False))
        return len(self._variables) - 1

    def at_most(self, terms: Mapping[int, float], limit: float) -> None:
        self._constrain(terms, -inf, limit)

    def exactly(self, terms: Mapping[int, float], value: float) -> None:
        self._constrain(terms, value, value)

    def _constrain(self, terms: Mapping[int, float], low: float, high: float) -> None:
        self._columns += terms
        self._factors += terms.values()
        self._row_starts.append(len(self._columns))
        self._limits.append((low, high))

    def solve(self, seconds: float = inf) -> Floats:
        """The variables' values at an optimal vertex. Raises TimeoutError."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csr_matrix

        cost, most, whole = np.array(self._variables, float).T
        matrix = csr_matrix((self._factors, self._columns, self._row_starts), (len(self._limits), len(cost)))
        result = milp(
            cost / (np.abs(cost).max() or 1) * _LARGEST_COST,
            constraints=LinearConstraint(matrix, *np.array(self._limits, float).T),
            integrality=whole,
            bounds=Bounds(0, most),
            options={"time_limit": max(seconds, 0.0), "mip_rel_gap": 0.0},
        )
        if result.status == 1:
            raise TimeoutError
        if not result.success:
            raise DuecacheError(f"the solver failed: {result.message}")
        return np.asarray(result.x, float)
