"""Which pairs of states an elimination joins, and an order in which those pairs are few."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from rarepath import _checks
from rarepath._jit import jit
from rarepath._types import Array

_NARROW = 8  # a matrix with no entry further than this from its diagonal needs no reordering
_BYTES_A_PAIR = 20  # two rates in plain floats, and the state to which they belong
_MOST_PAIRS = 2**28  # the count stops here, since it would take seconds to go on

# State k has the places from start[k] up to start[k + 1] in each of the arrays that follow.
Rows: TypeAlias = tuple[Array, Array, Array]  # start, states and rates of a sparse matrix
Pattern: TypeAlias = tuple[Array, Array]  # start, and the later states joined to each, in order


def rows(matrix: sparse.csr_array) -> Rows:
    """The arrays of a matrix in fixed types, so that the kernels are compiled only once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data


def ordering(rates: sparse.csr_array) -> Array | slice:
    """An order of elimination that joins few states: as given, or by minimum degree."""
    entries = rates.tocoo()
    if np.abs(entries.row - entries.col).max(initial=0) <= _NARROW:
        return slice(None)
    from scipy.sparse.linalg import spilu  # slow to import, and not needed for one variable

    # SciPy offers the ordering only with a factorisation, so ask for one that keeps nothing.
    n = rates.shape[0]
    dummy = sparse.csc_matrix((rates + rates.T > 0) + 4.0 * n * sparse.eye_array(n))
    options = {"SymmetricMode": True, "ColPerm": "MMD_AT_PLUS_A"}
    factors = spilu(dummy, 0.9, 1, relax=1, panel_size=1, options=options)
    return np.argsort(factors.perm_c)


def pattern(rates: sparse.csr_array, remedy: str) -> Pattern:
    """List the pairs that will be joined, and check that their factors will fit in memory."""
    n, links = rates.shape[0], rows(rates + rates.T)
    what, count = f"Solving for {n:,} states", np.zeros(n, np.int64)
    _fill(links, count, np.empty(0, np.uint32))
    start = np.append(0, count.cumsum())
    _checks.work(start[n], _MOST_PAIRS, what, "pairs of states or more", remedy)
    _checks.memory(_BYTES_A_PAIR * float(start[n]), what, remedy)
    _fill(links, start[:-1].copy(), later := np.empty(start[n], np.uint32))
    return start, later


@jit
def _fill(links: Rows, place: Array, later: Array) -> None:
    """Put each state on the lists of those before it, or only count if ``later`` is empty.

    A state hands on its list to the first state on it, its *heir*. So i is on the list of each
    earlier neighbour, of that one's heir, and so on up to i.
    """
    (start, states, _), pairs = links, 0
    heir, latest = np.full(len(place), len(place)), np.full(len(place), -1)
    for i in range(len(place)):
        for q in range(start[i], start[i + 1] if pairs <= _MOST_PAIRS else 0):
            j = np.int64(states[q])
            while j < i and latest[j] != i:
                if len(later):
                    later[place[j]] = i
                place[j], latest[j], heir[j] = place[j] + 1, i, min(heir[j], i)
                j, pairs = heir[j], pairs + 1


@jit
def placed(rates: Rows, joined: Pattern, into: Array) -> Array:
    """Add the rates from each state to later ones ``into`` their places in the pattern."""
    (first, states, values), (start, later) = rates, joined
    for k in range(len(start) - 1):
        for p in range(first[k], first[k + 1]):
            if states[p] > k:
                q = start[k]
                while later[q] != states[p]:
                    q += 1
                into[q] += values[p]
    return into
