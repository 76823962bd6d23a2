"""What the noise-free flow says about an escape: where from, where to, and by which saddles.

States are in counts for a jump process. Forcing is left out, since it is only a guide.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rarepath._types import Array, Condition
from rarepath.flow.falls import index
from rarepath.flow.forcing import unforced
from rarepath.flow.local import follow_flow
from rarepath.flow.wells import Linearised, Well, survey
from rarepath.models.base import Model
from rarepath.models.jump import JumpProcess, count_rates, population_size
from rarepath.models.regions import Region
from rarepath.models.surfaces import Surface
from rarepath.sampling._question import target

_MOST_POINTS = 8  # saddles or wells that are looked at; a periodic model has no end of them
_BESIDE = 0.02  # of the way from the well to a saddle; a finishing line this near is on the saddle
_FALL_STEPS = 20_000  # enough for a spiral of some hundreds of laps


class Way(NamedTuple):
    """A saddle on the edge of the start's basin.

    ``share`` is the rate of arriving by it, over the rate of whole transitions: 1 if the region is
    beyond it, 2 if the region begins at it, and 0 if the flow leads from it to somewhere else.
    """

    saddle: Array
    share: int


class Terrain:
    """The fixed ``points`` and the ``wells`` about x0.

    ``home`` is the well into which x0 falls, if any, and ``middle`` is its middle or else x0.
    """

    def __init__(self, model: Model, x0: Array, box: Array | None) -> None:
        self.model, self.x0, self.box = model, x0, box
        self.local, self.jumps = Linearised(unforced(model)), isinstance(model, JumpProcess)
        self.size = population_size(model) if isinstance(model, JumpProcess) and model.size else 1
        # A length for each variable: how far the noise spreads it in a short time.
        spread = self.local.spread(x0, damping=1.5)
        length = np.abs(x0) / 5 + (0 if spread is None else 10 * spread)
        self.unit = np.where(length > 0, length, 1.0)
        self.points, self.wells = survey(self.local.model, np.array([x0, x0 + self.unit]), box)
        self.home = self._well_at(self._fall(x0)[-1])
        self.middle = self.home.x if self.home else x0

    def region(self, until: Condition) -> Region:
        """The region, as paths from x0 meet it."""
        return target(self.model, until, "until", self.x0)

    def _fall(self, x: Array) -> Array:
        steps = follow_flow(self.local.flow, x, self.unit, _FALL_STEPS, 1e-5, self.local.slope)
        return np.array([x, *(solver.y for solver in steps)])

    def _well_at(self, x: Array) -> Well | None:
        """The well whose very middle x is at. Counts have been rounded, and so may miss it."""
        gaps = [np.abs((x - well.x) / (well.spread + self.jumps)).max() for well in self.wells]
        return self.wells[np.argmin(gaps)] if min(gaps, default=1) < 0.7 else None

    @cached_property
    def relaxation(self) -> float:
        """The slowest time scale at the nearest stable point, or 1 if there is none."""
        rates = (point.eigenvalues.real for point in self.points if point.kind == "stable")
        return float(-1 / next(rates, np.array([-1])).max())

    def wells_outside(self, region: Region) -> list[Well]:
        """The nearest wells in which a path has not yet arrived."""
        return [well for well in self.wells if not region.contains(well.x)][:_MOST_POINTS]

    def ways_out(self, region: Region) -> Iterator[Way]:
        """The saddles from which the flow leads home without touching the region."""

        def inside(x: Array) -> Array:
            return region.contains(np.rint(x).clip(0) if self.jumps else x)

        saddles = [point.x for point in self.points if index(point) == 1 and self.home]
        for saddle in saddles[: 2 * _MOST_POINTS]:
            rates, vectors = np.linalg.eig(np.nan_to_num(self.local.slope(saddle)))
            aside = vectors[:, rates.real.argmax()].real
            lengths = np.abs([saddle - self.middle, aside] / self.unit).max(axis=1)
            sides = saddle + _BESIDE * lengths[0] / lengths[1] * np.array([aside, -aside])
            falls = [self._fall(x) for x in sides if min(x) >= 0 or not self.jumps]
            onward = [inside(x) for x in falls if self._well_at(x[-1]) is not self.home]
            # The way home may begin within a count of the extinct state that it leaves.
            back = [x[np.abs(x - saddle).max(axis=1) > self.jumps] for x in falls]
            if any(
                len(x) and self._well_at(x[-1]) is self.home and not inside(x).any() for x in back
            ):
                if onward:
                    yield Way(saddle, int(onward[0].any()) + int(onward[0][0]))
                elif inside(saddle):
                    yield Way(saddle, 1)

    def extent(self, region: Region, paths: list[Array]) -> Array:
        """A grid's box: round the start, the wells, the region's near parts and some ``paths``."""
        middle, spread = self.middle, self.home.spread if self.home else self.unit / 5
        scatter = middle + spread * np.random.default_rng(0).normal(size=(24, self.model.dim))
        edges = [Surface(self.model, p.margin).nearest(scatter, 0, spread) for p in region.pieces]
        wells = [well.x for well in self.wells_outside(region)]
        x = np.vstack([self.x0, middle, *wells, *paths, *edges])
        low, high = np.nanmin(x, axis=0), np.nanmax(x, axis=0)
        # The noise that makes the climb moves the other variables too, in proportion to spread.
        margin = spread * max(5, ((high - low) / spread).max() / 3)
        # A positive variable stays so if its noise vanishes at zero.
        faces = middle * (1 - np.eye(len(middle)))
        noisy = np.array([self.local.noise(face)[i, i] > 0 for i, face in enumerate(faces)])
        floor = np.where(noisy | (middle <= 0), -np.inf, 0)
        return np.c_[np.maximum(low - margin, floor), high + margin]

    def next_attractor(self) -> str:
        """A condition that holds at every other attractor and absorbing state."""
        parts, ends = [*self._extinctions()], [w for w in self.wells if w is not self.home]
        for point in (point for point in self.points if not self.local.noise(point.x).any()):
            if self.jumps:
                ends.append(Well(np.rint(point.x), np.full(self.model.dim, 0.3 / self.model.dim)))
            elif point.kind == "stable":  # with no noise there, it is never quite reached
                near = (self.x0 - point.x) / 100
                ends.append(Well(point.x + near, np.full(self.model.dim, np.abs(near).max())))
        for end in ends[:_MOST_POINTS]:
            if not (parts and self.region(" or ".join(parts)).contains(end.x)):
                parts.append(self._core(end))
        if not parts:
            raise ValueError(
                "No other attractor or absorbing state was found, so give the region to reach, "
                "such as until='x >= 1'. If there is a stable fixed point far away, give a box "
                "that holds it"
            )
        return " or ".join(parts)

    def _core(self, well: Well) -> str:
        """Being at a well: past it in one variable, and within its fluctuations in more."""
        if self.model.dim == 1:
            side = ">=" if well.x[0] > self.x0[0] else "<="
            return f"{self.model.variables[0]} {side} {well.x[0] + 0:.8g}"
        radii = well.spread * (2 * self.model.dim) ** 0.5
        radii *= min(1, np.linalg.norm((self.middle - well.x) / radii) / 3)
        terms = zip(self.model.variables, well.x, radii, strict=True)
        squares = (f"(({x} {'+-'[int(c >= 0)]} {abs(c):.6g})/{r:.2g})**2" for x, c, r in terms)
        return " + ".join(squares) + " <= 1"

    def _extinctions(self) -> Iterator[str]:
        """The least sets of species, now present, that cannot come back once they are all gone."""
        if not isinstance(self.model, JumpProcess):
            return
        rates, changes, found = count_rates(self.model), self.model.changes, list[set]()
        scatter = np.random.default_rng(0).integers(0, 3, (64, self.model.dim)) + self.x0
        for size in 1, 2, 3:
            for group in map(list, combinations(range(self.model.dim), size)):
                x = np.where(np.isin(range(self.model.dim), group), 0, scatter)
                gain = changes[:, group]
                if (
                    self.x0[group].any()
                    and gain.sum(axis=1).any()  # or else their total is conserved
                    and not any(smaller <= set(group) for smaller in found)
                    and not (rates(x, 0.37)[:, gain.max(axis=1) > 0] > 0).any()
                ):
                    found.append(set(group))
                    yield " + ".join(self.model.variables[i] for i in group) + " == 0"
