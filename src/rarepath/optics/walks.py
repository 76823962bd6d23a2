"""Importance sampling of the laser equation, steered by the reduced model's optimal paths."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from rarepath import _checks
from rarepath._engine import stream_key
from rarepath._types import Array, Condition, Point, Seed
from rarepath.models.regions import Region
from rarepath.optics._ensemble import Job, steps_between
from rarepath.optics._resolution import warn_if_coarse
from rarepath.optics.pde import LaserPDE, reduced_model, require_pde
from rarepath.optics.propagation import propagate
from rarepath.optics.soliton_fit import LOST
from rarepath.paths.mam import mam
from rarepath.results import Result
from rarepath.sampling import weights
from rarepath.sampling.importance import control_along

_CONTROL_TOLERANCE = 1e-4  # of a path's action; a rough control costs variance, but gives no bias
_MISSED = 0.05  # the share of an event that may go unsampled without a warning


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Walks(Result):
    """Weighted samples of a pulse at the horizon, in the order of their targets.

    Attributes
    ----------
    x
        The fitted (A, Ω, Ξ), of shape (n, 3); NaN if the pulse was lost.
    log_weights
        ln(p/p̃), of shape (n,), where p̃ is the mixture of all the biased densities.
    counts
        The number of samples aimed at each target.
    lost
        How many pulses were lost. They belong to no event and to no bin.
    """

    x: Array
    log_weights: Array
    counts: Array
    lost: int
    _run: tuple[LaserPDE, Array, Array, float] = field(repr=False)  # propagate's first arguments
    variables = ("A", "Omega", "Xi")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if job := state.pop("_job", None):  # as the releases before 0.3 held them
            state["_run"] = job.pde, job.u0, job.times, job.times[-1] / job.steps[0]
        super().__setstate__(state)

    @_checks.reported
    def probability(self, event: Condition) -> weights.Probability:
        """The probability of a condition on ``A``, ``Omega`` and ``Xi``, such as ``"Xi > 2"``.

        Examples
        --------
        >>> import rarepath as rp
        >>> pde = rp.optics.LaserPDE(c1=-0.05, c2=0.15, D=0.002, length=25.6, points=64)
        >>> walks = rp.optics.sample_walks(pde, [1, 0, 0], 1, n=2000, dt=0.1, seed=1)
        >>> round(walks.probability("Xi > 0").value, 1)
        0.5
        """
        pde, _, times, _ = self._run
        region = Region(reduced_model(pde), event, "event")
        hit = region.contains(self.x, times[-1]) & np.isfinite(self.x[:, 0])
        result = weights.weighted_probability(self.log_weights, hit, self.counts)
        # Only unbiased samples set a limit on what they missed.
        bound = 1.0 if self.log_weights.any() else weights.binomial_bound(result.hits, len(hit))
        if result.ess >= weights.FEW:
            self._warn_if_one_sided(region, result)
        # Targets steer the position alone, so they are of no use for an event that ignores it.
        aim = region.margin.has(region.model.symbols[2])
        advice = "Use more samples" + (", with targets at the event's edge." if aim else ".")
        return weights.vetted(result, bound, advice)

    def _warn_if_one_sided(self, region: Region, result: weights.Probability) -> None:
        """Warn of a part of the event that no run was steered to, as in |Ξ| > 1 with one target.

        A walk is about as likely as its mirror image in the noise-free path. So the images that
        land in the event, where there are hardly any samples, show how much has been missed.
        """
        if not self.log_weights.any():
            return
        (pde, u0, times, dt), kept = self._run, np.isfinite(self.x[:, 0])
        centre = cast(Array, propagate(replace(pde, D=0), u0, times, dt=dt).x)
        images = np.column_stack([self.x[:, 0], 2 * centre[0, -1, 1:3] - self.x[:, 1:]])
        low, high = np.sort(self.x[kept, 2])[[int(weights.FEW) - 1, -int(weights.FEW)]]
        unseen = region.contains(images, times[-1]) & ((images[:, 2] < low) | (images[:, 2] > high))
        missed = weights.weighted_probability(self.log_weights, unseen, self.counts)
        if missed.value > max(2 * result.stderr, _MISSED * result.value):
            target = np.average(images[unseen, 2], weights=softmax(self.log_weights[unseen]))
            _checks.warn(
                f"The runs cover only {low:.2g} < Xi < {high:.2g}, and the event has a probability "
                f"of about {missed.value:.1g} outside that, which the estimate and its error may "
                f"miss. Add targets there, such as {target:.2g}"
            )

    def density(self, edges: ArrayLike) -> weights.Density:
        """The histogram of the position Ξ, with error bars, over bins with these ``edges``.

        Examples
        --------
        >>> import rarepath as rp
        >>> pde = rp.optics.LaserPDE(c1=-0.05, c2=0.15, D=0.002, length=25.6, points=64)
        >>> walks = rp.optics.sample_walks(pde, [1, 0, 0], 1, n=2000, dt=0.1, seed=1)
        >>> walks.density([-1, 0, 1]).density.round(1)
        array([0.5, 0.5])
        """
        edges = _checks.times(edges, "edges", timed=False)
        return weights.weighted_density(self.log_weights, self.x[:, 2], edges, self.counts)


@_checks.reported
def sample_walks(
    pde: LaserPDE,
    x0: Point,
    T: float,
    *,
    n: int,
    dt: float,
    targets: ArrayLike | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
) -> Walks:
    """Sample where a soliton has walked to by time T, far into the tails of the distribution.

    For each target, ``mam`` finds the reduced model's likeliest path to that position, and so the
    control b(t) = σᵀλ. A share of the runs of the PDE get Σ bₘeₘ/√2 added to their noise, where the
    eₘ are the normalised adjoint modes of the pulse as it is at that moment. The weights, combined
    by the balance heuristic, undo the bias exactly: an error in the reduced model costs variance,
    and nothing else. Source: Forgoston and Moore, SIAM Review 60 (2018), section 3.2.

    Parameters
    ----------
    pde, x0, T
        A ``LaserPDE`` with noise, the soliton's (A, Ω, Ξ) at time 0, and the horizon.
    n, dt, seed, executor
        The number of runs, and the rest as for ``propagate``, which has the same limit on work.
    targets
        Final positions to aim at, about a standard deviation or two apart and covering the range
        of interest. By default there is no bias, and every weight is 1.

    Returns
    -------
    Walks
        The samples, with the methods ``probability(event)`` and ``density(edges)``.

    Examples
    --------
    >>> import rarepath as rp
    >>> pde = rp.optics.LaserPDE(c1=-0.05, c2=0.15, D=0.002, length=25.6, points=64)
    >>> walks = rp.optics.sample_walks(pde, [1, 0, 0], 10, n=2000, dt=0.1, targets=[1], seed=1)
    >>> round(walks.probability("Xi > 1").log_value)
    -9
    """
    require_pde(pde)
    if not pde.D:
        raise ValueError("sample_walks needs noise, but pde has D = 0; propagate needs none")
    x0 = _checks.point("x0", x0, ("A", "Omega", "Xi"))
    times, n = np.array([0, _checks.positive("T", T)]), _checks.whole("n", n)
    _checks.memory(200 * n, f"n={n}", "Use fewer samples.")
    u0, steps, key = pde.soliton(*x0), steps_between(times, dt, n, pde), stream_key(seed)
    counts, controls = np.array([n]), None
    if targets is not None:
        targets = np.atleast_1d(_checks.finite_array("targets", targets))
        if targets.ndim != 1 or not 0 < targets.size <= n:
            raise ValueError(f"targets must be a list of 1 to n={n} positions, such as [-1, 0, 1]")
        _checks.memory(50 * int(steps[0]) * targets.size, "The controls", "Use a larger dt.")
        counts = (n + np.arange(targets.size)) // targets.size
        controls = reduced_controls(pde, x0, times[1], steps[0], targets)
    job = Job(pde, u0, np.append(x0, x0[1] * x0[2]), times, steps, key, counts, controls, False)
    # An unfinished run has the wrong share of each target, so it is kept as plain arrays.
    ends = job.run(lambda x, _, w: {"x": x[:, -1, :3].copy(), "log_weights": w}, executor)
    x, log_weights = ends.values()
    warn_if_coarse(pde, u0, job.dt, x)
    if (lost := np.isnan(x[:, 0])).any():
        _checks.warn(
            f"The pulse was lost in {lost.sum()} of {n} runs, which stand for a probability of "
            f"{math.exp(logsumexp(log_weights[lost])) / n:.2g} and belong to no event or bin: "
            f"{LOST}. Try a shorter T or less noise"
        )
    run = pde, u0, times, job.dt
    return Walks(x=x, log_weights=log_weights, counts=counts, lost=int(lost.sum()), _run=run)


def reduced_controls(pde: LaserPDE, x0: Array, T: float, steps: int, targets: Array) -> Array:
    """b = σᵀλ in the middle of each step, for each target; of shape (steps, targets, 3)."""
    model, middles = reduced_model(pde), (np.arange(steps) + 0.5) * T / steps
    paths = (mam(model, x0, [None, None, end], T, tol=_CONTROL_TOLERANCE) for end in targets)
    return np.stack([control_along(model, path, middles) for path in paths], axis=1)
