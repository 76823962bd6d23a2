"""A probability density far into its tails, by importance sampling towards a ladder of targets."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import sympy
from numpy.typing import ArrayLike

from rarepath import _checks
from rarepath._engine import generator, steps_in
from rarepath._types import Array, Formula, Point, Seed
from rarepath.models.base import read_formula
from rarepath.models.numeric import Evaluator
from rarepath.models.regions import Region
from rarepath.models.sde import SDE
from rarepath.sampling._importance import Route, Sampler, Samples, adapted, find_routes, follow
from rarepath.sampling._question import MAX_STEPS, start
from rarepath.sampling._step import Finding, Step, choose, review, settle
from rarepath.sampling.importance import has_heavy_tail, on_other_steps
from rarepath.sampling.weights import FEW, Density, weighted_density

_RUNG_SPACING = 2  # standard deviations between targets, so that neighbours overlap
_LEAST_EACH = 200  # paths for each target, in a run that checks the step
_PILOT = 200  # unbiased paths, to find the typical value


@_checks.reported
def sample_density(
    model: SDE,
    x0: Point,
    quantity: Formula,
    T: float,
    edges: ArrayLike,
    *,
    n: int = 20_000,
    dt: float | None = None,
    scheme: str | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
) -> Density:
    """The density of a function of the state at time T, with the same relative error in every bin.

    Paths are steered along the optimal paths to a ladder of values that spans the bins, and are
    weighted by the balance heuristic, w = p / Σ αⱼpⱼ (Veach and Guibas, 1995).

    Parameters
    ----------
    model, x0
        An ``SDE``, and its state at time 0.
    quantity
        A formula in the variables, such as ``"x"`` or ``"x**2 + y**2"``.
    T
        The horizon.
    edges
        The bins' edges, in increasing order.
    n, dt, scheme, seed, executor
        As for ``simulate``.

    Returns
    -------
    Density
        ``edges``, and for each bin ``x``, ``density``, ``stderr`` and ``ess``; ``dt`` and
        ``scheme``. A warning counts the bins with too few effective samples to trust, and there is
        one if the step biases any bin.

    Examples
    --------
    >>> import numpy as np, rarepath as rp
    >>> model, edges = rp.systems.ornstein_uhlenbeck(), np.linspace(-2, 2, 21)
    >>> histogram = rp.sample_density(model, 0, "x", 1, edges, seed=1)
    >>> round(np.log10(histogram.density[-1]))
    -17
    """
    if not isinstance(model, SDE):
        raise ValueError("sample_density is for an SDE; for a JumpProcess use master_equation")
    x0, T, n = start(model, x0), _checks.positive("T", T), _checks.whole("n", n, 2)
    edges = _checks.times(edges, "edges", timed=False)
    _checks.memory(48 * n * (model.dim + 3), f"A sample of n={n:,}", "Ask for fewer paths.")
    formula = read_formula(model, quantity, "quantity")
    if not formula.has(*model.symbols):
        raise ValueError(f"quantity must involve a variable: {', '.join(model.variables)}")
    step, rng = choose(model, x0, dt, scheme, T), generator(seed)
    advice = "Use a longer dt, a shorter time or fewer paths."
    _checks.work(max(n, 10_000) * T / step.dt, 10 * MAX_STEPS, "The density", "steps", advice)
    # The search for controls has its own random numbers, since how many it takes hangs on rounding.
    search = np.random.default_rng(rng.integers(2**63)), executor, step.scheme, step.edges
    sampler = Sampler(model, x0, T, steps_in(T, step.dt), None, *search)
    measure = Evaluator(model, formula)

    typical = float(np.nanmedian(measure(sampler.run(np.array([_PILOT])).x[:, -1], T)))
    low, high = edges[:2].mean(), edges[-2:].mean()
    rungs = [*_ladder(sampler, formula, typical, high), *_ladder(sampler, -formula, -typical, -low)]
    thetas = np.array([route.means for route in rungs])
    # One rung has no bias, and covers the middle.
    thetas = np.concatenate([0 * thetas[:1], thetas])
    shares = np.ones(len(thetas))

    def terms(samples: Samples) -> Array:
        """The logarithm of each sample's share of its bin, times the samples in that bin."""
        bins, means = np.digitize(measure(samples.x, T), edges), np.full(len(edges) + 1, -np.inf)
        np.logaddexp.at(means, bins, samples.log_weights)
        relative = samples.log_weights - means[bins] + np.log(np.bincount(bins)[bins])
        return np.where(bins % len(edges) > 0, relative, -np.inf)

    if rungs and model.dim > 1:
        thetas, shares = adapted(sampler, terms, thetas, rungs[0].path, n)

    def histogram(dt: float, n: int, rng: np.random.Generator) -> tuple[Density, bool]:
        runs = replace(sampler, steps=steps_in(T, dt), rng=rng)
        samples = runs.run_mixture(n, on_other_steps(thetas, runs.steps), shares)
        found = weighted_density(samples.log_weights, measure(samples.x, T), edges, samples.counts)
        logs = terms(samples)
        heavy = has_heavy_tail(logs[np.isfinite(logs)])
        return replace(found, dt=runs.dt, scheme=step.scheme), heavy

    def rerun(dt: float, share: float, rng: np.random.Generator) -> tuple[Array, Array]:
        fewer = max(round(share * n), min(n, _LEAST_EACH * (len(thetas) + 10)))
        return _logarithms(histogram(dt, fewer, rng)[0])

    def attempt(step: Step) -> tuple[tuple[Density, bool], Finding | None]:
        result, heavy = histogram(step.dt, n, rng)
        (logs, errors), step = _logarithms(result), step._replace(dt=T / steps_in(T, step.dt))
        logs[:] = np.nan if heavy else logs
        return (result, heavy), review(model, step, x0[None], logs, errors, rerun, "the density", T)

    result, heavy = settle(step, attempt)
    if heavy:
        _checks.warn(
            "The outer bins can be reached from a continuum of directions, too many for controls "
            "to cover, so their values are probably too low and their errors too small. Use "
            "exit_probability with method='splitting' for the chance of passing each edge"
        )
    elif (poor := result.ess < FEW).any():
        _checks.warn(
            f"{poor.sum()} of {poor.size} bins, the first at {result.x[poor][0]:.4g}, have fewer "
            f"than {FEW} effective samples, so their values and errors are unreliable (see .ess). "
            "Raise n, or use wider bins or a narrower range"
        )
    return result


@np.errstate(all="ignore")
def _logarithms(result: Density) -> tuple[Array, Array]:
    """ln(density) and its standard error; NaN in the bins that cannot be trusted."""
    density = np.where(result.ess >= FEW, result.density, np.nan)
    return np.log(density), result.stderr / density


def _ladder(sampler: Sampler, formula: sympy.Expr, typical: float, top: float) -> Iterator[Route]:
    """The optimal paths to values from ``top`` down to the typical one."""
    for route in find_routes(sampler, Region(sampler.model, formula >= top, "edges")) or []:
        yield route
        rungs = math.ceil(np.linalg.norm(route.means) / _RUNG_SPACING)
        for level in np.linspace(top, typical, rungs, endpoint=False)[1:]:
            yield (route := follow(sampler, formula - level, sampler.T, route.path) or route)
