"""What a path with free times needs beyond a polygon: its level, its Hessian and its result."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import Self

import numpy as np

from rarepath._types import Array
from rarepath.flow.curves import at_nodes, between, dips, resample, running_total
from rarepath.flow.local import polish
from rarepath.models.mechanics import Mechanics, apply, dot, invert
from rarepath.paths import _ends
from rarepath.paths._relax.polygon import Polygon, ends_of_a_segment


class Curve(Polygon):
    """A polygon whose segments take the times that give them H = ``level``.

    At H = 0 a path has a corner at a saddle, and winds for ever round a focus. A slightly higher
    level rounds the one off and cuts the other short. It is lowered as the fourth power of the
    spacing, so the error that it makes is soon far below the midpoint rule's.
    """

    least_damping, clock, trust = 0.0, 0.0, 30.0
    first_level = 1e-4  # as a part of the drift's squared speed
    rounding = 1e-13  # a lower level than this is lost in the rounding of a jump process's rates

    def travel(self, level: float, guess: Array | None) -> None:
        self.level, self.when = level, np.zeros(())
        found = self.momenta(self.mechanics, self.middle, self.move, level, guess)
        self.momentum, self.h, self.metric = found
        self.t = running_total(self.h)
        self.cost = float(np.vdot(self.momentum, self.move))
        self.action = float(self.cost - level * self.t[-1])

    @staticmethod
    @abstractmethod
    def momenta(
        mechanics: Mechanics, x: Array, move: Array, level: float, guess: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """λ, the duration and the metric for each move, if it is made with H = ``level``."""

    @classmethod
    def through(cls, mechanics: Mechanics, x: Array, target: _ends.Target | None = None) -> Self:
        """The curve through some points, at a level that is low for the drift along it."""
        gaps = np.abs(x[1:] - x[:-1]) @ (1 / (np.ptp(x, axis=0) + 1e-300))
        x = np.concatenate([x[:1], x[1:][gaps > 1e-9][:-1], x[-1:]])
        middle = between(x)
        drift = mechanics.drift(middle)
        speed2 = dot(drift, apply(mechanics.metric(middle), drift))
        curve = cls(mechanics, x, cls.first_level * speed2.mean() or 1.0, target)
        _ends.require_action(curve.allowed)
        return curve

    def following(self, polygon: Polygon, level: float) -> Self:
        """The curve that a timed path follows, less the points at which that is all but at rest."""
        moving = (polygon.length / polygon.h) ** 2 > level
        keep = np.concatenate([[True], moving[1:] & moving[:-1], [True]])
        return self.like(polygon.x[keep | (keep.sum() < 5)], level, None)

    def cut_short(self) -> Self:
        """The curve, ended where it first all but meets its target, if that is cheaper.

        An epidemic's path can skim extinction, flare up for free, and only then die out. No step
        across the curve removes that lap. Test: ``rebound`` in tests/test_mechanisms.py.
        """
        if self.target is None:
            return self
        landings = self.target.project(self.x)
        gap = np.abs(landings - self.x).sum(axis=1)[:-1]
        k = np.argmax(np.maximum.accumulate(gap[::-1])[::-1] / gap)  # the greatest rebound
        shorter = self.like(np.vstack([self.x[: k + 1], landings[k]]), self.level, None)
        return shorter if gap[k] < gap[0] / 100 and shorter.action < self.action else self

    def level_for(self, polygon: Polygon, segments: int) -> float:
        """The level that suits a path like ``polygon``, on so many segments."""
        level = 10 / max(segments, 16) ** 4 * polygon.scale / polygon.t[-1]
        if self.mechanics.jumps:
            return max(level, self.rounding / np.einsum("kii->ki", polygon.metric).min())
        return level

    @cached_property
    def dips(self) -> tuple[Array, Array, Array]:
        """The segments slower than both neighbours, with the drift's Jacobians and spectra."""
        slow = dips(speed := self.length / self.h)
        slow = slow[speed[slow].argsort()]
        slopes = self.mechanics.slope(self.middle[slow])
        return slow, slopes, np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0))

    def rests(self) -> list[tuple[int, Array]]:
        """The points that are at fixed points, as far as the mesh can tell, and the eigenvalues."""
        found: list[tuple[int, Array]] = []
        for k, slope, rates in zip(*self.dips, strict=True):
            middle, metric = self.middle[k], self.metric[k]
            offset = invert(slope) @ self.mechanics.drift(middle)
            distance2 = offset @ metric @ offset
            # The path misses a fixed point by a segment or two, or else because of its level.
            reach2 = 4 * self.length[max(k - 1, 0) : k + 2].max() ** 2
            reach2 += 100 * self.level * distance2 * (self.h[k] / self.length[k]) ** 2
            gaps = [middle - self.x[other] for other, _ in found]
            if distance2 < reach2 and all(gap @ metric @ gap > 4 * reach2 for gap in gaps):
                found.append((k + (offset @ metric @ self.move[k] < 0), rates))
        return sorted(found, key=lambda rest: rest[0])

    @property
    def fewest(self) -> float:
        """A detailed guess is not thinned out so far that its windings could be lost."""
        return min(len(self.h), 8 * self.turns.size * self.turning)

    def knots(self) -> Array:
        return running_total(self.length)

    def timing_at(self, places: Array) -> float:
        return self.level_for(self, len(places) - 1)

    def needs_respacing(self, segments: int) -> bool:
        return super().needs_respacing(segments) or self.level > 10 * self.level_for(self, segments)

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """The tangent at each point, and the normal to the plane across the curve there.

        The end has none, since only its target holds it.
        """
        unit = self.move / self.length[:, None]
        dual = self._duals(unit)
        tangent, normal = at_nodes(unit, unit), at_nodes(dual, dual)
        normal[-1] = 0
        return tangent / (dot(tangent, normal)[:, None] + 1e-12), normal

    def _duals(self, unit: Array) -> Array:
        return apply(self.metric, unit)

    def free_force(self, force: Array) -> Array:
        # Sliding along the curve changes the action only through the error of the midpoint rule.
        tangent, normal = self.axes
        return self.with_ends_held(force - dot(tangent, force)[:, None] * normal)

    def free_step(self, step: Array) -> Array:
        tangent, normal = self.axes
        return super().free_step(step - dot(normal, step)[:, None] * tangent)

    def retimed(self, push: Array, side: Array, shift: Array) -> tuple[Array, Array]:
        heating = dot(self._slope, shift) + dot(push, self.move) / self.h
        delay = (heating * self.h**3 / self.length**2)[:, None]
        h = self.h[:, None]
        return push - delay * apply(self.metric, self.move) / h**2, side - delay * self._slope

    @cached_property
    def _hessian(self) -> Array:
        (square, curvature, response), n, h = self._second, self.x.shape[1], self.h[:, None]
        heating = self._slope.dot(ends_of_a_segment(n)[1]) + apply(response.mT, self.move / h)
        heating *= h**1.5 / self.length[:, None]
        blocks = square - curvature - heating[:, :, None] * heating[:, None, :]
        normal = self.axes[1][1:]
        blocks[:, n:, n:] += (10 * normal / h)[:, :, None] * normal[:, None, :]
        return blocks

    def momentum_at_points(self) -> Array:
        """λ at each point, moved onto H = 0."""
        mechanics, x = self.mechanics.with_extra(None), self.x
        estimate = resample(between(self.t), self.momentum, self.t, cubic=False)
        velocity = mechanics.velocity(x, estimate)
        momentum = estimate.copy()
        apart = [slice(1, -1), slice(1), slice(-1, None)]  # since the noise may vanish at an end
        for part in [slice(None)] if mechanics.constant_noise else apart:
            exact = self.momenta(mechanics, x[part], velocity[part], 0.0, estimate[part])[0]
            momentum[part] = np.where(np.isfinite(exact), exact, estimate[part])
        if self.target is None and not np.isfinite(exact[-1]).all():
            momentum[-1] = resting_momentum(mechanics, x[-1], self.momentum[-1], x[-1] == 0)
        return momentum


def resting_momentum(mechanics: Mechanics, x: Array, momentum: Array, gone: Array) -> Array:
    """The λ that makes (x, λ) a fixed point of Hamilton's equations, or else ``momentum``.

    It is not 0 where a population dies out against the drift. Of the momenta with which a species
    can rest at zero, a path arrives with the lowest, so the search starts far below.
    """
    gradient, hessian = (partial(mechanics.part, name, x) for name in ("gradient", "hessian"))
    first, scale = (momentum - 8 * gone, 1) if mechanics.jumps else (momentum, abs(momentum).max())
    found = polish(gradient, lambda p: hessian(p)[:, mechanics.dim :], first, scale, reach=10)
    return momentum if found is None else found
