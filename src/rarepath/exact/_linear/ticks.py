"""Products by the matrix P of ``uniformisation.py``, on the processor's vector units.

With the states in order, an event mostly takes a whole line of them to another line. Each such run
is a sum of two contiguous arrays, which is several times as fast as following the jumps one by one.
"""

import numpy as np

from rarepath._jit import jit
from rarepath._types import Array

FLUSH = 1e-300  # smaller numbers are set to zero, since subnormal arithmetic is slow
_BETWEEN_PAUSES = 3 * 10**7  # states ticked between returns to Python, where Ctrl-C is heard


class Jumps:
    """Where the events lead, as runs, from the counts ``x`` and the numbers ``target``."""

    def __init__(self, x: Array, target: Array) -> None:
        n = len(x)
        self.order = np.lexsort(x.T[np.argsort(-np.ptp(x, axis=0))])  # the longest axis is fastest
        self.place = np.argsort(self.order)
        shift = self.place[target[self.order]].T - np.arange(n)
        event, first = np.nonzero(np.diff(shift, prepend=n))
        length = np.diff(event * n + first, append=shift.size)
        runs = np.column_stack([event, first, first + shift[event, first], length])
        runs = runs[shift[event, first] != 0]
        runs = np.vstack([runs[np.argsort(runs[:, 1], kind="stable")], [0, n, n, 0]])  # ends all
        self.runs = runs.astype(np.uint64)


class Ticks:
    """The matrix P, from each event's chance at a tick, of shape (n, events)."""

    def __init__(self, chances: Array, jumps: Jumps) -> None:
        self._jumps, chances = jumps, np.ascontiguousarray(chances[jumps.order].T)
        self._matrix = jumps.runs, chances, 1 - chances.sum(axis=0)

    def add_terms(self, weights: Array, least: float, state: Array) -> Array:
        """Two rows, Pᵏ ρ and the sum so far, after some more terms."""
        now, total = state.take(self._jumps.order, axis=1)
        for some in np.array_split(weights, 1 + len(weights) * len(now) // _BETWEEN_PAUSES):
            now = _add_terms(self._matrix, some, least, now, total)
        return np.take([now, total], self._jumps.place, axis=1)


@jit
def _add_terms(P: tuple, weights: Array, least: float, now: Array, total: Array) -> Array:
    (runs, chances, stay), following = P, np.empty(len(now))
    for weight in weights:
        if weight > least:
            smallest = FLUSH / weight
            for i in range(len(now)):
                total[i] += weight * (now[i] if now[i] > smallest else 0.0)
        # Each state is made ready just before a run needs it, while it is still in the cache.
        ready = np.uint64(0)
        for run in range(len(runs)):
            event, source, target, length = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
            needed = max(source, target) + length
            for i in range(ready, needed):
                now[i] = p = now[i] if now[i] > least else 0.0
                following[i] = stay[i] * p
            ready = max(ready, needed)
            for j in range(length):
                following[target + j] += chances[event, source + j] * now[source + j]
        now, following = following, now
    return now
