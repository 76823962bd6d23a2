"""Find the controls that steer an SDE along the likeliest ways into an event.

1. A pilot run with inflated noise reaches the event, and shows roughly which routes lead there.
2. From pilot paths that differ most, shooting finds the optimal paths; each gives b = σᵀλ.
3. A boundary that curves towards the start is nearly as easy to cross beside an optimal path. So
   paths with pinned ends are added along it, wherever no control yet leads.
4. If the event can happen at many times, copies of each control are shifted to cover them, and a
   second pilot decides how much each copy matters.

A control is held as the θ of ``controls.py``, under the name ``means``.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax

from rarepath import _checks
from rarepath._types import Array
from rarepath.errors import ConvergenceError, SimulationError
from rarepath.models._conditions import Comparison
from rarepath.models._symbolic import jacobian
from rarepath.models.numeric import Evaluator
from rarepath.models.regions import Region
from rarepath.paths.path import Path
from rarepath.paths.shooting import shoot_to_surface
from rarepath.sampling._sampler import Sampler
from rarepath.sampling._spelling import plain
from rarepath.sampling.controls import noise_means

COMMON = 0.05  # an event at least this likely needs no bias
SPACING = 1.5  # controls closer than this many standard deviations do the same job
NEGLIGIBLE = 10.0  # a route that is exp(10) times less likely than the best is left out
_PILOT = 1000  # paths in a pilot run, so that a common event is met some fifty times
_MOST_DOUBLINGS = 40  # of the pilot's noise; an action over D of 1e12 is beyond any use
_GUESSES, _GUESS_POINTS = 64, 9  # pilot paths to start from, and points to keep, which smooths them
_SHOOTING_TOLERANCE = 1e-3  # a control that is slightly off costs only a little variance
_MOST_ROUTES = 48  # each costs a boundary-value problem
_MOST_CONTROLS = 200  # each path's weight costs a sum for every control
_PATHS_EACH = 20  # fewer paths than this for each control, and their variance is unknown
_FRUITLESS = 6  # guesses in a row that find no new route end the search; on a line, two do
# A pinned route that costs Δ more than the best is needed if its distance d from every other has
# d² > _APART² + _FLANK·Δ. At a flat boundary d² = 2Δ, and from 4Δ the variance is infinite.
_APART, _FLANK = 2.0, 3.0
_CORNER = 0.1  # the radius to which corners are rounded, in the pilot's standard deviations
_RIVAL = 3.0  # a route within exp(3) of the best carries a real part of the probability
_CONTINUUM = 20  # this many rivals on one surface are taken to be samples from a continuum
_WIDEST_SPACING = 2.6  # between its neighbours; with more, error bars were found not to cover
_USELESS = 0.003  # a control with this small a part of the largest share is dropped
# The parts of T in which a route is tried too, if the event can happen at any time.
_HORIZONS = (0.85, 0.7, 0.55, 0.4, 0.28, 0.18, 0.1, 0.05)


class Route(NamedTuple):
    """An optimal path to the surface gap = 0, and its control."""

    gap: sympy.Expr
    path: Path
    means: Array
    converged: bool
    pinned: bool = False  # whether its end is held, and not free to slide on the surface

    @property
    def cost(self) -> float:
        """The action over D."""
        return float((self.means**2).sum() / 2)


def follow(
    sampler: Sampler, gap: sympy.Expr, T: float, guess: Path | Array, pinned: bool = False
) -> Route | None:
    """The route that shooting finds from a guess. One that has not converged may still steer."""
    converged = True
    try:
        path = shoot_to_surface(
            sampler.model, sampler.x0, gap, T, guess, _SHOOTING_TOLERANCE, pinned
        )
    except ConvergenceError as error:
        path, converged = error.iterate, False
    except ValueError:  # the guess cannot be bent onto the surface
        return None
    means = noise_means(sampler.model, path, sampler.dt, sampler.steps)
    return Route(gap, path, means, converged, pinned) if np.isfinite(means).all() else None


class Controls(NamedTuple):
    """Controls of shape (controls, steps, noises), and the share of paths that each deserves."""

    thetas: Array
    shares: Array
    sparse: bool = False  # whether there are routes in between that none of them covers


def find_controls(sampler: Sampler, event: Region, n: int) -> Controls:
    """The controls for ``n`` paths; none if the event is not rare."""
    routes = find_routes(sampler, event)
    if routes is None:
        return Controls(np.zeros(0), np.zeros(0))
    if not routes:
        raise ConvergenceError(
            f"No optimal path into {event.name} was found. Check that the noise can reach it; if "
            "it can, pass paths of your own as controls=, or use method='splitting'"
        )
    anytime, sparse = sampler.region is not None, too_sparse(routes)
    if anytime:
        routes += [
            earlier for route in routes if not route.pinned for earlier in _earlier(sampler, route)
        ]
    routes = _likely(routes)
    best = [route.means for route in routes]
    shiftable = [route.means for route in routes if anytime or _coasts(route.path)]
    spacing, most = SPACING, max(len(best), min(_MOST_CONTROLS, n // _PATHS_EACH))
    _checks.memory(32 * most * best[0].size, "The controls", "Use a larger dt.")
    while len(means := _spread(best, shiftable, spacing, most)) > most:
        spacing *= 1.4
    if len(means) == len(best) and all(route.converged for route in routes):
        return Controls(np.array(means), softmax([-route.cost / 2 for route in routes]), sparse)
    return Controls(*_pilot_shares(sampler, event, np.array(means)), sparse)


def too_sparse(routes: list[Route]) -> bool:
    """Whether the routes are a few of a continuum, and too far apart to stand for the rest.

    A sphere in six dimensions is like that: every guess gives a new route, as cheap as the others.
    Paths midway between two are almost never drawn, and would have huge weights.
    """
    least = _least_cost(routes)
    for gap in {route.gap for route in routes}:
        rivals = [r.means.ravel() for r in routes if r.gap == gap and r.cost < least + _RIVAL]
        if len(rivals) >= _CONTINUUM:
            apart = squareform(pdist(rivals)) + np.diag(np.full(len(rivals), np.inf))
            if np.median(apart.min(axis=1)) > _WIDEST_SPACING:
                return True
    return False


def find_routes(sampler: Sampler, event: Region) -> list[Route] | None:
    """The distinct optimal paths into the event at time T; ``None`` if it is not rare."""
    times = np.linspace(0, sampler.T, min(sampler.steps, 32) + 1)
    event = plain(event, sampler.x0, keep_degree=2)  # shooting copes well with a quadric
    pilot = _pilot(sampler, event, times)
    if pilot is None:
        return None
    routes: list[Route] = []
    for group in event.alternatives:
        # Rounding its corners helps the solver, but can leave nothing of a thin region.
        for rounding in (_CORNER, 0) if group[1:] else (0,):
            gap = _surface(sampler, group, pilot, rounding)
            guesses = _guesses(sampler, gap, pilot, times)
            whole = guesses / (guesses.std(axis=(0, 1)) + 1e-300)
            whole[:, -1] *= np.sqrt(_GUESS_POINTS)  # the end counts as much as the way there
            order = _most_different(whole.reshape(len(whole), -1))
            if _explore(sampler, gap, guesses[order], routes):
                if any(_is_curved(sampler, test.gap) for test in group):
                    _explore(
                        sampler, gap, _by_their_ends(sampler, gap, guesses, routes), routes, True
                    )
                break
    return routes


def _guesses(sampler: Sampler, gap: sympy.Expr, pilot: Array, times: Array) -> Array:
    """The pilot paths that come nearest to a surface, or go furthest beyond it."""
    reach = np.nan_to_num(Evaluator(sampler.model, gap)(pilot, times), nan=-np.inf)
    last = np.full(len(pilot), len(times) - 1)
    ends = 1 + reach[:, 1:].argmax(axis=1) if sampler.region else last
    nearest = np.argsort(-reach[np.arange(len(pilot)), ends])[:_GUESSES]
    # Each guess is cut off where it comes closest.
    kept = np.linspace(0, ends[nearest], _GUESS_POINTS).T.round().astype(int)
    return pilot[nearest[:, None], kept]


def _by_their_ends(sampler: Sampler, gap: sympy.Expr, guesses: Array, routes: list[Route]) -> Array:
    """The guesses, with those first that end furthest from the routes and from each other."""
    ends = np.array([*(route.path.x[-1] for route in routes), *guesses[:, -1]])
    ends = ends[:, [gap.has(x) for x in sampler.model.symbols]]
    order = _most_different(ends / (ends.std(axis=0) + 1e-300), given=len(routes))
    return guesses[order[len(routes) :] - len(routes)]


def _explore(
    sampler: Sampler, gap: sympy.Expr, guesses: Array, routes: list[Route], pinned: bool = False
) -> bool:
    """Add routes to one surface until no new ones turn up; say whether any path reached it."""
    reached, repeats = False, 0
    for guess in guesses:
        route = follow(sampler, gap, sampler.T, guess, pinned)
        reached |= route is not None
        if route and _is_needed(route, routes):
            routes.append(route)
            repeats = 0
        else:
            repeats += 1
        if repeats > (1 if sampler.model.dim == 1 else _FRUITLESS) or len(routes) >= _MOST_ROUTES:
            break
    return reached


def _is_curved(sampler: Sampler, gap: sympy.Expr) -> bool:
    x = [symbol for symbol in sampler.model.symbols if gap.has(symbol)]
    return len(x) > 1 and jacobian([gap], x).has(*x)


def _is_needed(route: Route, routes: list[Route]) -> bool:
    """Whether the paths that a route stands for would be rare under the others' controls."""
    known = [other.means for other in routes]
    if not route.pinned:
        return _is_new(route.means, known, SPACING)
    extra = max(route.cost - _least_cost(routes), 0)
    return extra < NEGLIGIBLE and _is_new(route.means, known, (_APART**2 + _FLANK * extra) ** 0.5)


def _least_cost(routes: list[Route]) -> float:
    # One that has not converged may look cheap only because it falls short of the event.
    return min((route.cost for route in routes if route.converged), default=np.inf)


def _pilot(sampler: Sampler, event: Region, times: Array) -> Array | None:
    """Paths with the noise doubled until the event is within reach.

    A small disc is never that, and a model may break first. Then the run that came nearest serves.
    """
    nearest, margin, best = None, Evaluator(sampler.model, event.margin), -np.inf
    for doublings in range(_MOST_DOUBLINGS):
        louder = replace(sampler, model=sampler.model.with_params(D=sampler.model.D * 2**doublings))
        try:
            samples = louder.run(np.array([_PILOT]), times=times)
        except SimulationError:
            if nearest is None:
                raise
            break
        paths = samples.x
        if (samples.stopped | event.contains(paths[:, -1], sampler.T)).mean() >= COMMON:
            return paths if doublings else None
        # A thin region never becomes common; it is enough that each of its sides is passed.
        for group in event.alternatives:
            gaps = Evaluator(sampler.model, [test.gap for test in group])(paths[:, -1], sampler.T)
            if (gaps > 0).mean(axis=0).min() >= 3 * COMMON:
                return paths
        reach = np.sort(np.fmax(margin(paths[:, -1], sampler.T), -np.inf))[-_GUESSES]
        if reach >= best:
            nearest, best = paths, reach
    return nearest


def _surface(
    sampler: Sampler, group: tuple[Comparison, ...], pilot: Array, rounding: float
) -> sympy.Expr:
    """One gap whose zeros bound the set where all of a group's comparisons hold."""
    gap, *others = gaps = [test.gap for test in group]
    if others:
        values = Evaluator(sampler.model, gaps)(pilot[:, -1], sampler.T)
        gap, *others = (g / (s or 1) for g, s in zip(gaps, np.nanstd(values, axis=0), strict=True))
    for other in others:  # Fischer and Burmeister's stand-in for the minimum
        gap = gap + other - sympy.sqrt(gap**2 + other**2 + rounding**2)
    return gap


def _most_different(points: Array, given: int = 1) -> Array:
    """An order in which each point, after the ``given`` ones, is the furthest from all before."""
    distance, order = np.full(len(points), np.inf), list[int]()
    for i in range(len(points)):
        order.append(i if i < given else int(distance.argmax()))
        distance = np.minimum(distance, ((points - points[order[-1]]) ** 2).sum(axis=1))
        distance[order[-1]] = -1
    return np.array(order)


def _earlier(sampler: Sampler, route: Route) -> Iterator[Route]:
    """The same route over shorter horizons."""
    for fraction in _HORIZONS:
        if shorter := follow(sampler, route.gap, fraction * sampler.T, route.path):
            route = shorter
            yield route


def _is_new(means: Array, known: list[Array], spacing: float) -> bool:
    return all(np.linalg.norm(means - other) > spacing for other in known)


def _likely(routes: list[Route]) -> list[Route]:
    """The distinct routes that are not negligible, cheapest first."""
    least = _least_cost(routes)
    kept: list[Route] = []
    for route in sorted(routes, key=lambda route: route.cost):
        if route.cost < least + NEGLIGIBLE and _is_new(
            route.means, [k.means for k in kept], SPACING
        ):
            kept.append(route)
    return kept


def _coasts(path: Path) -> bool:
    """Whether the push towards the event has died away before T, so that it could come any time."""
    push = path.momentum @ path.momentum[-1]
    return bool(push[-1] <= 0.5 * push.max())


def _spread(best: list[Array], shiftable: list[Array], spacing: float, most: int) -> list[Array]:
    """Add copies of controls, shifted in time for as long as they keep their strength."""
    kept = list(best)
    for means in shiftable:
        steps, weakest = len(means), np.linalg.norm(means) - 1
        padded = np.pad(means, [(steps, steps), (0, 0)])
        for direction in (1, -1):
            previous = means
            for shift in range(0, direction * steps, direction * max(1, steps // 1000)):
                copy = padded[steps + shift : 2 * steps + shift]
                if np.linalg.norm(copy) < weakest or len(kept) > most:
                    break
                if _is_new(copy, [previous], spacing):
                    previous = copy
                    kept += [copy] if _is_new(copy, kept, spacing) else []
    return kept


def _pilot_shares(sampler: Sampler, event: Region, means: Array) -> tuple[Array, Array]:
    """Share paths by how much of the probability each control accounts for in a trial run."""
    shares = np.ones(len(means))
    with contextlib.suppress(SimulationError):  # the main run will report it, if it matters
        n = max(24 * len(means), 2000)
        trial = replace(sampler).run_mixture(n, means, shares, ratios=True)
        hit = trial.stopped | event.contains(trial.x[:, -1], sampler.T)
        if hit.any() and trial.log_ratios is not None:
            shares = softmax(trial.log_weights[hit]) @ softmax(trial.log_ratios[hit, 1:], axis=1)
            shares = np.sqrt(shares)  # a hedge, since the trial is small
    useful = shares > _USELESS * shares.max()
    return means[useful], shares[useful]
