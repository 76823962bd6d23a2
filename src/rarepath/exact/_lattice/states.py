"""The states that a jump process can reach, found outwards from its start as they are needed.

A state is *kept* once its jumps have been followed. Those that are one jump further are the
*frontier*. What reaches the frontier counts as lost, and so measures the truncation's error: this
is the finite state projection of Munsky and Khammash (J. Chem. Phys. 124:044104, 2006).
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from rarepath import _checks
from rarepath._jit import jit
from rarepath._types import Array, Box, Callback
from rarepath.models.jump import JumpProcess, count_rates, describe_event, in_fewer_species, lattice
from rarepath.models.regions import Region

KEPT, FRONTIER, NEGATIVE = -1, -2, -3  # the kinds of state; a region's states have its number

_MOST_STATES = 1_500_000  # unless the first states, which the user's box can set, are already many
_COUNTS_A_STATE = 20  # for each of those, the counts one jump beyond the frontier; 1 GB in all
_MOST_WAVES = 30_000  # a few seconds' worth, for a thin trail of states that never ends
_THIN_WAVE = 256  # jumps; with fewer, a wave's time goes on overheads and not on its states
_LONGEST_RUN = 2**17  # states that are examined at once
_ENOUGH_TO_JUDGE = 20_000  # states, from which to forecast how many will be needed
_MARGIN = 22  # of the fall in ln ρ that is asked for, this much goes on digits that can be spared
_LEAST_DEPTH = 18  # but it must fall by this much from its peak, to lose less than 1e-8
_OVERSTATED = 2  # the most that the forecast is taken to be too high by

_INWARDS = 30  # the most jumps from the edge at which the slope of ln ρ starts to be measured
_CAUTION = 0.75  # the share of it that is counted on, since to fall short costs another solve
_LEADING = 5.0  # the states that lose within e^5 of the most set a floor under that slope
_FAR_BEHIND = 40.0  # and those e^40 below it do not count as edge, when the breadth is judged
_FLAT = 0.02  # the least that ln ρ is taken to fall with each jump, in a space with some breadth
_BELIEF = 0.15  # in the drift's guess at that slope, which ignores the ways round and is too high


class Chain(NamedTuple):
    """The kept states in order, and the rates among them and out of them."""

    states: Array  # counts, of shape (n, dim)
    numbers: Array  # their numbers in the ``StateSpace``, of which x0 has 0
    rates: sparse.csr_array  # (n, n)
    exits: Array  # (regions, n): the rates into each region
    lost: sparse.csr_array  # (len(frontier), n): the rates into each state of the frontier
    frontier: Array  # the numbers of those states
    leaving: Array  # the total rate at which each state leaves the chain


class StateSpace:
    """A growing set of the states that can be reached from ``x0`` before any of ``regions``.

    Every state that has been found has a number, which never changes, and a row in each of
    ``x`` (its counts), ``kind``, ``W`` (its rates, zero unless it is kept) and ``target`` (the
    numbers of the states that its jumps lead to). If the rates depend on time, ``W`` only guides
    the search, and holds the largest rates at the times ``when``.
    """

    def __init__(
        self, model: JumpProcess, x0: Array, regions: Sequence[Region], box: Box | None
    ) -> None:
        self.model, self.x0, self.regions = model, x0, regions
        self.box = None if box is None else _checks.box(box, model.variables, infinite=True)
        if self.box is not None and (x0 != x0.clip(self.box[:, 0], self.box[:, 1])).any():
            raise ValueError(f"x0 ({self.describe(x0)}) is outside the box, which is in counts")
        self.free, self.basis, self.steps = lattice(model)
        self.rank, self.changes = len(self.free), model.changes.astype(float)
        self.rates, gaps = count_rates(model), [gap for region in regions for gap in region.gaps]
        self.mentioned = np.array([any(gap.has(x) for gap in gaps) for x in model.symbols])
        # The methods that need no list of states, and that can take this model.
        formula = "asymptotic_exit_time, " * bool(model.size and model.autonomous and self.rank < 2)
        self.remedy = f"Use {formula}sample_exit_times, or splitting_exit_time if the wait is long."
        self.when = None if model.autonomous else np.zeros(1)
        self.tolerance = 1e-11 if self.rank == 1 else 1e-8  # the relative error that is aimed at
        self.size, self.enlarged, self._most, self._waves = 0, False, _MOST_STATES, 0
        self.x, self.kind = np.empty((0, model.dim)), np.empty(0, np.int8)
        self.W = np.empty((0, len(self.changes)))
        self.target = np.empty(self.W.shape, np.uint32)
        self._make_room(1)
        self.number(x0[None])

    def without_bystanders(self) -> "StateSpace":
        """A fresh space, without the species that have no bearing on when a region is reached.

        Those that the regions mention are needed, and so is any that sets the rate at which a
        needed one changes. One that an event takes regardless stays too, in case it goes negative.
        """
        model, changes = self.model, self.model.changes
        uses = np.array([[rate.has(x) for x in model.symbols] for rate in model.rates])
        needed = self.mentioned | ((changes < 0) & ~uses).any(axis=0)
        for _ in model.symbols:
            needed |= uses[felt := np.asarray(changes[:, needed].any(axis=1))].any(axis=0)
        if needed.all() or not felt.any():
            return self
        with _checks.holding():  # any warnings were given when the model was made
            model = in_fewer_species(model, np.flatnonzero(needed).tolist(), {}, model.params)
        regions = [copy.copy(region) for region in self.regions]
        for region in regions:
            region.model = model
        box = None if self.box is None else self.box[needed]
        return StateSpace(model, self.x0[needed], regions, box)

    def describe(self, x: Array) -> str:
        """A state as it appears in messages."""
        return _checks.describe(self.model.variables, x)

    @property
    def extent(self) -> str:
        """The kept states as they appear in messages."""
        most = [counts.max(where=self.kind == KEPT, initial=0) for counts in self.x.T]
        return f"the {self.size:,} states up to {self.describe(np.array(most))}"

    @property
    def kept(self) -> Array:
        """The numbers of the kept states."""
        return np.flatnonzero(self.kind == KEPT)

    @property
    def frontier(self) -> Array:
        """The numbers of the states of the frontier, to which some jump is known to lead."""
        found = self.kind == FRONTIER
        if self.when is not None and self.size:
            found &= np.bincount(self.target[self.W > 0], minlength=len(found)) > 0
        return np.flatnonzero(found)

    def in_order(self) -> Array:
        """The numbers of the kept states, sorted by their counts."""
        return self.kept[np.lexsort(self.x[self.kept].T[self.free[::-1]])]

    def in_region(self, x: Array) -> Array:
        """Whether each of the states is in any of the regions."""
        nowhere = np.zeros(x.shape[:-1], bool)
        return np.any([nowhere, *(region.contains(x) for region in self.regions)], axis=0)

    def chain(self) -> Chain:
        """The Markov chain on the kept states."""
        numbers, frontier = self.in_order(), self.frontier
        n, m, count = len(numbers), len(frontier), len(self.regions)
        column = n + m + self.kind.astype(np.int32)
        column[numbers], column[frontier] = np.arange(n), np.arange(n, n + m)
        W, starts = self.W[numbers], np.arange(n + 1, dtype=np.int32) * len(self.changes)
        jumps = (W.ravel(), column[self.target[numbers]].ravel(), starts)
        every = sparse.csr_array(jumps, shape=(n, n + m + count))
        every.eliminate_zeros()
        every.sum_duplicates()
        out = every[:, n:].T.tocsr()
        exits, leaving = out[m:].toarray(), out.sum(axis=0)
        return Chain(self.x[numbers], numbers, every[:, :n], exits, out[:m], frontier, leaving)

    # Ways to keep more states.

    def keep(self, numbers: Array) -> None:
        """Follow the jumps out of some states of the frontier, each of which is listed once."""
        self._require_memory(len(self.x) + len(numbers) * len(self.changes) / 2)
        x = self.x[numbers]
        W = self._largest_rates(x)
        possible = (W > 0) | (self.when is not None)
        source, event = np.nonzero(possible)
        target = np.repeat(numbers[:, None], W.shape[1], axis=1)
        target[possible] = self.number(x[source] + self.changes[event])
        if self.when is None:
            self.check(numbers, W, target)
        self.W[numbers], self.target[numbers], self.kind[numbers] = W, target, KEPT
        self.size += len(numbers)

    def keep_along(self, trail: Array) -> int:
        """Keep some states that lead on from a kept one, and return the number of the last."""
        numbers = self.number(trail)
        self.keep(np.unique(numbers[self.kind[numbers] == FRONTIER]))
        return int(numbers[-1])

    def keep_first(self, about: int, reach: Sequence[float] = (0,)) -> None:
        """Keep ``about`` so many states round x0, and all that can be reached within the box.

        With one free count, also go at least ``reach`` steps down and up.
        """
        stride = self.basis[range(self.rank), self.free]
        steps = np.full((2, self.rank), float(about // 2 if self.rank == 1 else 0))
        steps = np.maximum(steps, np.ceil(reach)[:, None])
        if self.box is not None:  # an open side asks for nothing
            wanted = np.nan_to_num(np.abs(self.box.T - self.x0), posinf=0)
            steps = np.maximum(steps, wanted[:, self.free] // stride)
        steps[0] = np.minimum(steps[0], self.x0[self.free] // stride)
        low, high = self.x0[self.free] + stride * steps * [[-1], [1]]
        self._require_memory(math.prod((steps.sum(axis=0) + 1).tolist()))
        self._keep_between(low, high)
        if self.rank > 1:
            self._spread(self.frontier, max(about, self.size))
        self._most = max(_MOST_STATES, 8 * self.size)

    def enlarge(self, frontier: Array, log_excess: Array, log_rho: Array | None = None) -> None:
        """Go on from some states of the frontier, until ln ρ should have fallen by ``log_excess``.

        ``log_rho`` has an entry for each number, and shows how fast it falls. The states at most
        double, and the greatest excess is served first. With one free count
        they are cheap, so each side that needs it moves out by the whole width.
        """
        frontier, log_excess = frontier[log_excess > 0], log_excess[log_excess > 0]
        needed = max(self.size + 1, self._forecast(log_rho, log_excess.max()))
        _checks.work(needed, self._most, "Going on", "states or more", "")
        _checks.work(self._waves, _MOST_WAVES, "Going on", "rounds of jumps or more", "")
        edge = len(self.frontier) * self.changes.size
        _checks.work(edge, _COUNTS_A_STATE * self._most, "Going on", "counts at their edge", "")
        self.enlarged, more = True, max(min(self.size, self._most - self.size), 1000)
        if self.rank == 1:
            kept, wanted = self.x[self.kept, self.free[0]], self.x[frontier, self.free[0]]
            low, high = kept.min(), kept.max()
            down = min(wanted.min(), low - (high - low)) if wanted.min() < low else low
            up = max(wanted.max(), high + (high - low)) if wanted.max() > high else high
            self._keep_between(np.array([down]), np.array([up]))
        elif log_rho is None:
            self._spread(frontier, self.size + more)
        else:
            flat = min(_FLAT, len(self.frontier) / self.size)
            slope = np.fmax(self._slope(frontier, log_rho, log_excess.max() - log_excess), flat)
            # Each goes on for excess/slope jumps. Lower them all alike until that is few enough.
            order = np.argsort(-log_excess)
            weight, jumps = np.cumsum([1 / slope[order], (log_excess / slope)[order]], axis=1)
            fuel = log_excess - max(0, ((jumps - more) / weight).max())
            self._spread(frontier[fuel > 0], self.size + more, fuel[fuel > 0], slope[fuel > 0])

    def _forecast(self, log_rho: Array | None, excess: float) -> float:
        """Fewer states than will be needed, so that a hopeless problem is refused early.

        A Gaussian with the entropy S in d dimensions is within e^L of its peak on
        e^S (L/e)^(d/2)/(d/2)! states. Only species whose counts are still spreading count in d.
        """
        if log_rho is None or len(self.x) < _ENOUGH_TO_JUDGE or log_rho[self.kept].max() == -np.inf:
            return 0
        kept, edge = (self.x[numbers][:, self.free] for numbers in (self.kept, self.frontier))
        spreading = ((edge > kept.max(axis=0)) | (edge < kept.min(axis=0))).any(axis=0).sum()
        depth = np.clip(excess - _MARGIN, _LEAST_DEPTH, 1e6) / math.e
        half = min(spreading / 2, depth) if len(edge) ** 2 > len(kept) else 0
        entropy = special.entr(special.softmax(log_rho[self.kept])).sum()
        return math.exp(entropy + special.xlogy(half, depth) - math.lgamma(half + 1)) / _OVERSTATED

    @np.errstate(all="ignore")
    def _slope(self, frontier: Array, log_rho: Array, behind: Array) -> Array:
        """How far ln ρ falls with each jump outwards, near some states of the frontier.

        Each loses exp(−``behind``) times as much as the worst. Those far behind, such as the sides
        of a thin trail to the exit, say nothing about the edge that has to move.
        """
        log_rho = np.append(np.where(self.kind == KEPT, log_rho, -np.inf), -np.inf)
        moves = np.unique(np.vstack([self.changes, -self.changes]), axis=0)
        # Climb inwards, past the dip that an absorbing edge makes.
        edge = len(self.frontier) - np.count_nonzero(behind > _FAR_BEHIND)
        depth = int(np.clip(self.size / edge / 3, 2, _INWARDS))
        here, heights = frontier, []
        for _ in range(2 * depth):
            here, whose = np.unique(here, return_inverse=True)  # the climbs soon merge
            around = (self.x[here][:, None] + moves).reshape(-1, self.model.dim)
            found = _look_up(around, self._room[0], -1, self._table)[0]
            found = np.column_stack([here, found.reshape(len(here), -1)])
            here = found[np.arange(len(here)), log_rho[found].argmax(axis=1)][whose]
            heights.append(log_rho[here])
        slope = np.fmin((heights[-1] - heights[depth - 1]) / depth, 10)
        return _CAUTION * np.fmax(slope, np.median(slope[behind <= _LEADING]) / 2)

    def _keep_between(self, low: Array, high: Array) -> None:
        def within(x: Array) -> Array:
            free = x[..., self.free]
            return np.asarray(((low <= free) & (free <= high)).all(axis=-1))

        self._spread(self.frontier[within(self.x[self.frontier])], math.inf, within=within)

    def _spread(
        self, wave: Array, most: float, *guide: Array, within: Callback | None = None
    ) -> None:
        """Keep states in waves, until there are ``most``, or no more are ``within`` some bounds.

        A ``guide`` gives each state of the first wave its fuel, and the slope that a jump uses up.
        """
        fuel, slope = guide or (np.full(len(wave), np.inf), np.ones(len(wave)))
        while len(wave):
            self.keep(wave)
            self._waves += 1
            if self.size >= most or (self._waves > _MOST_WAVES and within is None):
                return
            W, target = self.W[wave], self.target[wave]
            source, event = np.nonzero((W > 0) & (self.kind[target] == FRONTIER))
            found = target[source, event]
            slope = slope[source]
            fuel = fuel[source] - np.fmax(self._cost(W)[source, event], slope)
            # A trail that is long and thin is followed many jumps at a time.
            share = len(found) * (1 if self.rank == 1 else 4) + 1
            room = min(most - self.size, self.size + (1024 if self.rank == 1 else 0), _LONGEST_RUN)
            if 0 < len(found) < _THIN_WAVE and (length := int(room // share)) >= 8:
                x, W, reached = self.runs(self.x[found], event, length)
                cost = np.take_along_axis(self._cost(W), event[:, None, None], -1)[..., 0]
                cost = np.fmax(cost, slope[:, None])
                left = fuel[:, None] - np.cumsum(cost, axis=1) + cost
                reached &= (left > 0) & (within(x) if within else True)
                reached = np.logical_and.accumulate(reached, axis=1)
                found, fuel = self.number(x[reached]), left[reached]
                slope = slope[np.nonzero(reached)[0]]
            go = (fuel > 0) & (self.kind[found] == FRONTIER)
            go &= within(self.x[found]) if within else True
            furthest_first = np.flatnonzero(go)[np.argsort(-fuel[go] / slope[go], kind="stable")]
            best = furthest_first[np.unique(found[furthest_first], return_index=True)[1]]
            wave, fuel, slope = found[best], fuel[best], slope[best]

    @np.errstate(all="ignore")
    def _cost(self, W: Array) -> Array:
        """The least that ln ρ should fall with each jump, by the odds against going that way."""
        along = self.changes @ self.changes.T
        odds = (W @ np.maximum(-along, 0)) / (W @ np.maximum(along, 0))
        return _BELIEF * np.log(np.minimum(odds, 1e10))

    def runs(self, x: Array, events: Array, length: int) -> tuple[Array, Array, Array]:
        """Repeat an event from each state: the states met, their rates, and which are reached."""
        x = x[:, None] + np.arange(length)[:, None] * self.changes[events][:, None]
        W = self._largest_rates(x)
        reached = (x >= 0).all(axis=-1) & ~self.in_region(x)
        reached[:, 1:] &= W[np.arange(len(x)), :-1, events] > 0
        return x, W, np.logical_and.accumulate(reached, axis=1)

    def look_at(self, when: Array) -> None:
        """From now on let the rates at these times, too, guide the search."""
        self.when, kept = when, self.kept
        self.W[kept] = np.maximum(self.W[kept], self._largest_rates(self.x[kept]))

    def _largest_rates(self, x: Array) -> Array:
        if self.when is None:
            return self.rates(x)
        return np.fmax.reduce([self.rates(x, t) for t in self.when], initial=0)

    def check(self, numbers: Array, W: Array, target: Array, t: float | None = None) -> None:
        """Refuse rates that no jump process can have, at states that this one reaches."""
        when = "" if t is None else f" and t = {t:.7g}"
        for i, event in np.argwhere(~((W >= 0) & (np.inf > W))):
            raise ValueError(
                f"The rate of {describe_event(self.model, event)} is {W[i, event]:.3g} at "
                f"{self.describe(self.x[numbers[i]])}{when}, which the process can reach. A rate "
                "must be finite and never negative: if it should stop at zero, write max(0, ...)"
            )
        for i, event in np.argwhere((self.kind[target] == NEGATIVE) & (W > 0)):
            raise ValueError(
                f"At {self.describe(self.x[numbers[i]])}{when}, "
                f"{describe_event(self.model, event)} would make a count negative. "
                "Its rate must be zero where there are too few left"
            )

    # The list of states.

    def number(self, x: Array) -> Array:
        """The numbers of some states that can be reached. New ones join the list."""
        old = len(self.x)
        if old + len(x) > len(self._room[0]):
            self._make_room(old + len(x))
        numbers, count = _look_up(np.ascontiguousarray(x), self._room[0], old, self._table)
        self.x, self.kind, self.W, self.target = (array[:count] for array in self._room)
        new, kind = self.x[old:], self.kind[old:]
        kind[:], self.target[old:] = FRONTIER, np.arange(old, count)[:, None]
        kind[(new < 0).any(axis=1)] = NEGATIVE
        for i, region in enumerate(self.regions):
            inside = region.contains(new)
            for both in new[inside & (kind >= 0)][:1]:
                names = " and ".join(region.name for region in self.regions)
                raise ValueError(
                    f"{names} must not overlap, but both hold at {self.describe(both)}"
                )
            kind[inside] = i
        return numbers

    def _make_room(self, count: int) -> None:
        room = 2 ** max(11, count.bit_length())
        old: list[Array] = [self.x, self.kind, self.W, self.target]
        self._room: list[Array] = [np.zeros((room, *array.shape[1:]), array.dtype) for array in old]
        for array, values in zip(self._room[1:], old[1:], strict=True):
            array[: len(values)] = values
        self._table = np.full(2 * room, -1, np.int32)
        _look_up(self.x, self._room[0], 0, self._table)

    def _require_memory(self, count: float) -> None:
        size = count * (250 + 32 * self.model.dim + 48 * len(self.changes))
        _checks.memory(size, f"A state space of {count:,.0f} states", self.remedy)


@jit
def _look_up(x: Array, known: Array, count: int, table: Array) -> tuple[Array, int]:
    """Number the rows of x by a hash table, and return how many states are then ``known``.

    New ones are added, unless ``count`` is −1; then their number is −1.
    """
    numbers = np.empty(len(x), np.int64)
    for i in range(len(x)):
        key = 0
        for value in x[i]:
            key = (key + int(value)) * 0x2545F4914F6CDD1D
        slot = (key >> 32) & (len(table) - 1)
        while table[slot] >= 0:
            same = True
            for axis in range(x.shape[1]):
                same &= known[table[slot], axis] == x[i, axis]
            if same:
                break
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0 and count >= 0:
            for axis in range(x.shape[1]):
                known[count, axis] = x[i, axis]
            table[slot] = count
            count += 1
        numbers[i] = table[slot]
    return numbers, count
