"""Gaussian elimination without subtraction, for a Markov chain that can be left.

With rates W[i, j] between the states and rates e[i] out of the chain, the backward equation is

    (e[i] + Σ_j W[i, j]) x[i] − Σ_j W[i, j] x[j] = b[i].

Ordinary LU finds each pivot by subtraction, which loses e once it is below 1e-16 of W. But to
eliminate a state is only to reroute the jumps through it, so what remains is again a chain, and the
pivot is again a sum of rates. If b ≥ 0 nothing is ever subtracted, and every x[i] keeps its
relative accuracy (Grassmann, Taksar and Heyman, Operations Research 33:1107, 1985).
"""

import math
from functools import partial

import numpy as np
from scipy import sparse

from rarepath import _checks
from rarepath._jit import jit
from rarepath._progress import progress_bar
from rarepath._types import Array
from rarepath.exact._linear import supernodes
from rarepath.exact._linear.pattern import Pattern, ordering, pattern, placed, rows
from rarepath.exact._linear.wide import NEVER, add, over, tidy, times, wide_exp, wide_log, widened

_WORTH_BLOCKS = 3e7  # multiplications, above which plain floats in blocks repay their setting up
_BLOCKS_GAIN = 12  # about how many times as fast they are
_BETWEEN_PAUSES = 1e8  # multiplications between returns to Python, where Ctrl-C is heard
_SAFE_FACTOR = 1e-150  # the product of two larger numbers cannot underflow
_SAFE_SPAN = 270 * math.log(10)  # leaves 38 digits between a solution and what underflowed


# The logarithm, with −inf for zero and no warning of it.
log = np.errstate(divide="ignore")(partial(np.log, dtype=float))


class Elimination:
    """The factors of the backward equation, ready for any number of right-hand sides.

    ``rates`` is a sparse (n, n) matrix whose diagonal is ignored, and ``exits`` has shape (n,).
    Both must be finite and non-negative. The states may come in any order. ``remedy`` ends the
    message if the factors are too large for memory, or take longer than ``budget`` multiplications.

    A large chain is factored in plain floats. If underflow could have touched a solution, and for
    every small chain, the work is done in the numbers of ``wide.py``, which have no such limit.

    >>> walk = Elimination(sparse.csr_array([[0, 1.0], [1.0, 0]]), np.array([1e-300, 0]))
    >>> np.round(walk.solve(np.zeros(2)) - np.log(2e300), 9) + 0.0
    array([0., 0.])
    """

    log_residual = -math.inf  # of the share of b that the last forward solution leaves out
    keeps_digits = True  # whether even the least entries of a solution are accurate

    def __init__(
        self, rates: sparse.sparray, exits: Array, remedy: str = "", budget: float = math.inf
    ) -> None:
        rates, exits = sparse.csr_array(rates, dtype=float, copy=True), np.array(exits, dtype=float)
        if not all(((v >= 0) & (v < np.inf)).all() for v in (rates.data, exits)):
            raise ValueError("The rates of a Markov chain must be finite and non-negative")
        self._order, self._remedy, self._budget = ordering(rates), remedy, budget
        if isinstance(self._order, np.ndarray):
            rates, exits = rates[self._order][:, self._order], exits[self._order]
        rates.eliminate_zeros()
        self._chain = rows(rates), rows(rates.T.tocsr()), exits
        self._joined = pattern(rates, remedy)
        self._work = float(np.sum(np.diff(self._joined[0]) ** 2.0))
        self._span = 0.0  # the widest range of ln x that plain floats can be trusted with

        if self._work > max(_WORTH_BLOCKS, 100 * len(exits)):
            self._factors = self._rates(self._work / _BLOCKS_GAIN, 16)
            least = supernodes.factorise(self._joined, self._factors)
            self._sound = least >= _SAFE_FACTOR  # whether nothing in the factors has underflowed
            if least > 0:  # an error in a rate is magnified by the time spent
                log_tau = self._in_floats(np.zeros(len(exits)), *self._factors).max()
                self._span = _SAFE_SPAN - log_tau - math.log(max(1, rates.data.max()))
            if self._sound or self._span > 0:
                return
        self._factorise()

    def solve(self, log_b: Array, *, forward: bool = False, rough: bool = False) -> Array:
        """ln x from ln b, each of shape (n,), with −inf for zero.

        x[i] is the mean of ∫ b dt from state i until the chain is left: b = 1 gives the mean exit
        time, and b = the rates of some of the exits gives the chance of leaving by them. It is inf
        if the chain can be trapped where b > 0. With ``forward`` the transposed equation is solved:
        b is the initial distribution, and x[i] is the mean time spent in state i.
        A ``rough`` answer would be no cheaper, so none is given.
        """
        x = np.array(log_b, dtype=float)[self._order]
        lower, upper, pivot = self._factors
        factors = (upper, lower, pivot) if forward else (lower, upper, pivot)
        plain = self._in_floats(x, *factors) if self._span > 0 else None
        if plain is not None and plain.min() > plain.max() - self._span:
            x = plain
        elif self._sound:
            _substitute(self._joined, *factors, x)
        else:
            self._factorise()
            return self.solve(log_b, forward=forward)
        log_x = np.empty_like(x)
        log_x[self._order] = x
        return log_x

    @np.errstate(all="ignore")
    def _in_floats(self, log_b: Array, *factors: Array) -> Array:
        x = np.exp(log_b - log_b.max())
        supernodes.substitute(self._joined, *factors, x)
        return np.log(x) + log_b.max()

    def _rates(self, work: float, size: float) -> tuple[Array, ...]:
        """The chain in the form of its factors, if there is time for them and room at this size."""
        (leaving, arriving, exits), joined = self._chain, self._joined
        what = f"Solving for {len(exits):,} states"
        _checks.work(work, self._budget, what, "multiplications", self._remedy)
        _checks.memory(size * len(joined[1]), what, self._remedy)
        lower, upper = np.zeros((2, len(joined[1])))  # NumPy gets memory faster than Numba
        return placed(arriving, joined, lower), placed(leaving, joined, upper), exits.copy()

    def _factorise(self) -> None:
        """Eliminate the states one by one, in numbers that cannot underflow."""
        self._factors = tuple(map(widened, self._rates(self._work, 52)))
        effort, k = np.append(0, np.cumsum(np.diff(self._joined[0]) ** 2.0)), 0
        with progress_bar(self._work, f"solving for {len(effort) - 1:,} states") as show:
            while k < len(effort) - 1:
                end = int(np.searchsorted(effort[:-1], effort[k] + _BETWEEN_PAUSES))
                _eliminate(k, end, self._joined, self._factors)
                show(effort[k := end])
        self._sound, self._span = True, 0.0


@jit
def _eliminate(begin: int, end: int, joined: Pattern, factors: tuple[Array, ...]) -> None:
    """Factor the matrix as (1 − lower) · pivot · (1 − upper), for the states in a range.

    Until the turn of state k, ``upper`` holds its rates to the later states on its list, ``lower``
    their rates to it, and ``pivot`` its rate of exit.
    """
    (start, later), (lower, upper, pivot) = joined, factors
    for k in range(begin, end):
        # The pivot is the sum of the rates out of k, and not a difference.
        out = total = pivot[k]
        for q in range(start[k], start[k + 1]):
            total = add(total, upper[q])
        if total.real == 0:
            total = out = NEVER
        pivot[k] = total = tidy(total)
        for q in range(start[k], start[k + 1]):
            upper[q], lower[q] = over(upper[q], total), tidy(lower[q])
        # Add the detours through k: from each later state i to the exit, and between i and j > i.
        for q in range(start[k], start[k + 1]):
            i, i_to_k, k_to_i, p = later[q], lower[q], upper[q], np.uint64(start[later[q]])
            pivot[i] = add(pivot[i], times(i_to_k, over(out, total)))
            for u in range(np.uint64(q + 1), np.uint64(start[k + 1])):
                while later[p] != later[u]:
                    p += np.uint64(1)
                upper[p] = add(upper[p], times(i_to_k, upper[u]))
                lower[p] = add(lower[p], times(lower[u], k_to_i))
            lower[q] = over(i_to_k, total)


@jit
def _substitute(joined: Pattern, lower: Array, upper: Array, pivot: Array, logs: Array) -> None:
    """Overwrite ln b with ln x, by a sweep through the states and a sweep back."""
    (start, later), x = joined, np.array([wide_exp(log_b) for log_b in logs])
    for k in range(len(x)):
        x[k] = here = tidy(x[k])
        for q in range(np.uint64(start[k]), np.uint64(start[k + 1])):
            x[later[q]] = add(x[later[q]], times(tidy(lower[q]), here))
    for k in range(len(x) - 1, -1, -1):
        total = over(x[k], tidy(pivot[k]))
        for q in range(np.uint64(start[k]), np.uint64(start[k + 1])):
            total = add(total, times(tidy(upper[q]), x[later[q]]))
        x[k] = tidy(total)
        logs[k] = wide_log(x[k])
