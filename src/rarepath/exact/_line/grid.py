"""A one-variable SDE as a random walk on a grid, whose rates may change with time."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rarepath._types import Array
from rarepath.exact._line.interval import coefficients
from rarepath.exact._line.moving_edges import MovingEdges
from rarepath.exact._line.steps import fit_rates, take_steps
from rarepath.models.sde import SDE

_SAME_NODE = 1e-12  # marks that are closer than this part of the grid share a node
_BATCH = 16_000  # coefficients that are found at once; more would not stay in the cache
_SPELL = 256  # steps between checks for pulses, and for Ctrl-C
_LONGEST_HOLD = 16  # steps that may share their rates, and nodes between those that are watched
# Sharing may displace paths by this many times h²/width, which is half a cell on 1,000 points.
# As it goes with h², extrapolation removes it together with the grid's own error.
_HELD_ERROR = 500
_WIDTHS = 20  # of a density in a box; a spread counts as a shift of itself over one of them
# A missed pulse of these sizes, in widths of the grid, would change the probabilities by about 1%
# if the density's bulk filled half of it.
_MISSED_SHIFT, _MISSED_VARIANCE = 2e-3, 2e-4


def nodes(marks: Sequence[float], cells: int) -> Array:
    """An almost even grid of about so many cells, with a node on each of the sorted marks."""
    width = marks[-1] - marks[0]
    pieces = [
        np.linspace(a, b, max(1, round(cells * (b - a) / width)), endpoint=False)
        for a, b in pairwise(marks)
        if b - a > _SAME_NODE * width
    ]
    return np.concatenate([*pieces, marks[-1:]])


class Walk:
    """Jumps between neighbouring nodes x, until an ``absorbing`` one is met. The ends reflect.

    ``absorbing`` is a mask, or a region that moves. Node i stands for the length ``volume[i]``,
    which is its weight in the trapezium rule. A state of the walk has an entry for each node, and a
    last one for the paths that have been absorbed. With ``watch``, ``missed_pulse`` becomes a time
    at which the problem changed too fast for the steps taken, if there is one.
    """

    def __init__(
        self, model: SDE, x: Array, absorbing: Array | MovingEdges, watch: bool = False
    ) -> None:
        self.model, self.x, self._absorbing = model, x, absorbing
        self.volume = np.convolve(np.diff(x), [0.5, 0.5])
        self.steady = model.autonomous and not isinstance(absorbing, MovingEdges)
        self._coefficients, self._watch = coefficients(model), watch and not self.steady
        self.missed_pulse: float | None = None

    def absorbing(self, t: Array) -> Array:
        """Which nodes absorb, with a row for each time."""
        return np.broadcast_to(self._cells(t)[0], (len(t), len(self.x)))

    def advance(self, u: Array, start: float, end: float, steps: int) -> Array:
        """Carry probabilities forwards in time, or expectations backwards if ``end < start``."""
        u, dt = u.copy(), (end - start) / steps
        rows = max(1, _BATCH // len(self.x))
        for first in range(0, steps, _SPELL):
            middles = start + dt * (np.arange(first, min(first + _SPELL, steps)) + 0.5)
            repeats = len(middles) if self.steady else self._hold(middles, abs(dt))
            times = middles.reshape(-1, repeats).mean(axis=1)
            for k in range(0, len(times), rows):
                take_steps(u, *self._rates(times[k : k + rows]), abs(dt), repeats, dt > 0)
            if self._watch and self.missed_pulse is None:
                self.missed_pulse = self._find_pulse(middles, abs(dt))
        return u

    def exit_rate(self, mass: Array, t: Array) -> Array:
        """The probability that is absorbed in unit time, for a row of masses at each time."""
        up, down, gone = self._rates(t)
        if isinstance(self._absorbing, MovingEdges):
            return self._absorbing.exit_rate(self.x, t, mass * up, mass * down, mass / self.volume)
        return (mass * (up * np.roll(gone, -1) + down * np.roll(gone, 1))).sum(axis=1)

    @np.errstate(all="ignore")
    def _hold(self, t: Array, dt: float) -> int:
        """For how many of these steps one set of rates will do. Finding a set costs ten steps."""
        if isinstance(self._absorbing, MovingEdges):
            return 1
        f, d = self._coefficients(self.x[~self._absorbing][::_LONGEST_HOLD], t[:, None])
        # In r steps, changes in f and d shift and spread the paths by r² times these.
        shift, spread = (dt * np.abs(np.diff(c, axis=0)).max(initial=0) for c in (f, d))
        error = (shift * np.ptp(self.x) + _WIDTHS * spread) / np.median(np.diff(self.x)) ** 2
        most = np.fmax(np.minimum(np.sqrt(_HELD_ERROR / error), _LONGEST_HOLD), 1)
        return math.gcd(len(t), 2 ** int(np.log2(most)))

    def _cells(self, t: Array) -> tuple[Array, Array]:
        """The absorbing nodes and the cells' lengths, with a row for each time or one for all."""
        if isinstance(self._absorbing, MovingEdges):
            return self._absorbing.cells(self.x, t)
        return self._absorbing[None], np.diff(self.x)[None]

    def _rates(self, t: Array) -> tuple[Array, Array, Array]:
        """The rates of jumping up and down, and the absorbing nodes, in rows as for ``_cells``."""
        t = t[:1] if self.steady else t
        (f, d), (gone, h) = self._coefficients(self.x, t[:, None]), self._cells(t)
        up, down = np.empty((2, *f.shape))
        if not fit_rates(f, d, h, gone, 1 / self.volume, up, down):
            k, i = np.argwhere(~(np.isfinite(f + d) | gone))[0]
            raise ValueError(
                f"The drift or the noise is not a finite real number at {self.model.variables[0]} "
                f"= {self.x[i]:.7g}, t = {t[k]:.7g}. Use a box on which the model is defined"
            )
        return up, down, gone

    @np.errstate(all="ignore")
    def _find_pulse(self, t: Array, dt: float) -> float | None:
        """The first step, with its middle at t, over which the problem is far from how it is there.

        Comparing two grids cannot reveal a pulse that both of them step over.
        """
        moving = isinstance(self._absorbing, MovingEdges)
        free, width = self.x if moving else self.x[~self.absorbing(t[:1])[0]], np.ptp(self.x)
        x = free[len(free) // 20 :: max(1, len(free) // 10)]
        within = t[:, None, None] + dt * (np.arange(33)[:, None] - 16) / 33
        shift, spread = (dt * np.abs(c.mean(1) - c[:, 16]) for c in self._coefficients(x, within))
        missed = (shift > _MISSED_SHIFT * width) | (spread > _MISSED_VARIANCE * width**2)
        if isinstance(self._absorbing, MovingEdges):  # a region that comes and goes
            seen = self._absorbing.covers(x, t[:, None, None] + dt * np.array([[-1], [0], [1]]))
            missed |= self._absorbing.covers(x, within).any(axis=1) & ~seen.any(axis=1)
        return float(t[missed.any(axis=1)][0]) if missed.any() else None
