"""The probability of an event in a fixed time: naively, by importance sampling or by splitting."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from rarepath import _checks
from rarepath._engine import generator, steps_in
from rarepath._types import Array, Condition, Formula, Point, Seed
from rarepath.models.base import Model, read_formula
from rarepath.models.regions import Region
from rarepath.models.sde import SDE
from rarepath.models.surfaces import Surface
from rarepath.paths.path import Path
from rarepath.sampling import splitting, weights
from rarepath.sampling._importance import Counting, Estimator, Event, Importance, Splitting
from rarepath.sampling._question import MAX_STEPS, afford, budget, start, target
from rarepath.sampling._step import Finding, Step, choose, edge_bias, review, settle
from rarepath.sampling.weights import Probability

_OVER_A_LONG_TIME = (
    ". Over a long time a rare exit has the probability 1 − exp(−T/τ), and splitting_exit_time "
    "gives τ"
)


@_checks.reported
def exit_probability(
    model: Model,
    x0: Point,
    event: Condition,
    T: float,
    *,
    n: int = 10_000,
    dt: float | None = None,
    scheme: str | None = None,
    seed: Seed = None,
    method: str | None = None,
    when: str = "end",
    controls: Sequence[Path] | None = None,
    strength: float = 1.0,
    score: Formula | None = None,
    max_steps: float = MAX_STEPS,
    executor: Executor | None = None,
) -> Probability:
    """The probability that a condition holds at time T, or at any time up to T.

    ``"importance"`` (for SDEs) finds the likeliest paths into the event, adds b = σᵀλ to the noise,
    and weights each path by the likelihood ratio p/p̃. Several routes are combined by the balance
    heuristic, and one path in twenty is left unbiased. ``"splitting"`` is adaptive multilevel
    splitting, in 32 independent runs whose scatter is the error bar. ``"naive"`` counts hits.

    A far tail is sensitive to an SDE's step, and ``stderr`` does not include that. So a small run
    with another step follows, and there is a warning if it shows a bias.

    Parameters
    ----------
    model, x0
        The model, and its state at time 0; counts for a jump process.
    event
        A condition, such as ``"x > 1"`` or ``"x**2 + y**2 > 4"``.
    T
        The horizon.
    method
        ``"importance"``, ``"splitting"`` or ``"naive"``. The default is the first for an SDE, and
        the second for a jump process.
    when
        ``"end"``, or ``"anytime"``, for which crossings between steps are allowed for as in
        ``sample_exit_times``.
    controls
        For importance sampling: paths to bias along, from ``shoot`` or ``mam``, in place of the
        search. A route that none of them covers is very likely to be missed.
    strength
        For importance sampling: a factor on every control. The optimal paths have 1.
    score
        For splitting: a formula in the variables and ``t`` that rises towards the event. The
        default for ``"x > 1"`` is x − 1. Parts of the event that a score overlooks are looked for
        in further runs.
    max_steps
        The most steps or events to take, over all paths, before raising ``SimulationError``.
    n, dt, scheme, seed, executor
        As for ``simulate``.

    Returns
    -------
    Probability
        ``value``, ``log_value``, ``stderr``, ``ess``, ``hits``, ``dt`` and ``scheme``. With no
        hits, if a few weights dominate, or if there are more ways in than controls can cover, there
        is a warning and an ``upper_bound``.

    References
    ----------
    Veach and Guibas, SIGGRAPH (1995); Bréhier et al., Ann. Appl. Probab. 26, 3559 (2016).

    Examples
    --------
    >>> import rarepath as rp
    >>> model = rp.systems.ornstein_uhlenbeck()
    >>> tail = rp.exit_probability(model, 0, "x > 1.5", 1, seed=1)
    >>> f"{tail.value:.0e}", tail.stderr < 0.05 * tail.value
    ('3e-13', True)
    """
    x0 = start(model, x0)
    T, n, max_steps = _checks.positive("T", T), _checks.whole("n", n, 2), budget(max_steps)
    if method is None:
        method = "importance" if isinstance(model, SDE) else "splitting"
    _checks.one_of("method", method, ("importance", "splitting", "naive"))
    anytime = _checks.one_of("when", when, ("end", "anytime")) == "anytime"
    _check_options(model, method, n, controls, _checks.finite("strength", strength), score)
    region, rng = target(model, event, "event", x0), generator(seed)
    _checks.memory(48 * n * (model.dim + 3), f"A sample of n={n:,}", "Ask for fewer paths.")
    if isinstance(model, SDE) and not anytime:
        _require_volume(Region(model, event, "event"))
    certain = anytime and region.contains(x0)
    step = choose(model, x0, dt, scheme, T, region if anytime and not certain else None)
    if certain:
        return Probability(
            value=1.0, log_value=0.0, stderr=0.0, ess=float(n), hits=n, **step.report
        )

    question = Event(model, x0, region, T, anytime, step.scheme, step.edges, executor, max_steps)
    estimator: Estimator
    if method == "splitting":
        formula = None if score is None else read_formula(model, score, "score")
        estimator = Splitting(question, formula)
    elif isinstance(model, SDE):
        paths = [] if method == "naive" else _checked_paths(model, controls)
        estimator = Importance(question, paths, strength)
    else:
        estimator = Counting(question)

    def rerun(dt: float, share: float, rng: np.random.Generator) -> tuple[float, float]:
        other, _ = estimator.run(dt, max(round(share * n), min(n, estimator.least_paths)), rng)
        return other.log_value if other.ess >= estimator.enough / 2 else np.nan, _error(other)

    def attempt(step: Step) -> tuple[Callable[[], Probability], Finding | None]:
        if isinstance(model, SDE):
            step = step._replace(dt=T / steps_in(T, step.dt))
            afford(n * T / step.dt, step.dt, max_steps * (1 + 1e-9), _OVER_A_LONG_TIME)
        result, bound = estimator.run(step.dt, n, rng)
        if result.hits and not result.stderr and result.value > 0.5:  # every path hit
            result = replace(result, stderr=1 / n)
        enough, trouble = min(estimator.enough, n), estimator.trouble
        # The bias of a number that is in doubt cannot be measured, but instability still shows.
        measured = result.log_value if result.ess >= enough and not trouble else np.nan
        finding = review(
            model, step, x0[None], measured, _error(result), rerun, "the probability", T
        )
        if anytime and step.edges and result.hits:
            ends = _on_edges(model, step, region, x0)
            finding = edge_bias(model, step, region, x0, ends) or finding
        result = replace(result, **step.report)
        return partial(weights.vetted, result, bound, estimator.advice, enough, trouble), finding

    return settle(step, attempt)()


def _on_edges(model: Model, step: Step, region: Region, x0: Array) -> Array:
    """The points of the domain's edges that are nearest to x0, if they are in the region."""
    unit = np.abs(x0) + 1e-100
    x = np.array([Surface(model, edge.gap).sides(x0, 0, unit, 1e-9)[0][1] for edge in step.edges])
    return x[region.contains(x)]


def _error(result: Probability) -> float:
    """The relative standard error, even of a value that has underflowed."""
    return result.stderr / result.value if result.value else 1 / np.sqrt(result.ess + 1e-300)


def _check_options(
    model: Model, method: str, n: int, controls: object, strength: float, score: object
) -> None:
    if method == "importance" and not isinstance(model, SDE):
        raise ValueError(
            "Importance sampling is for SDEs; for a JumpProcess use method='splitting' or 'naive'"
        )
    if method != "importance" and (controls is not None or strength != 1):
        raise ValueError("controls and strength are for method='importance' only")
    if method != "splitting" and score is not None:
        raise ValueError("score is for method='splitting' only")
    if method == "splitting" and n < splitting.LEAST_PATHS:
        raise ValueError(
            f"Splitting needs n of at least {splitting.LEAST_PATHS}, and likes thousands"
        )


def _require_volume(region: Region) -> None:
    if any(test.op == "==" for group in region.alternatives for test in group):
        raise ValueError(
            f"An SDE meets {region.name} at the final time with probability zero; use an "
            "inequality, or when='anytime'"
        )


def _checked_paths(model: Model, controls: Sequence[Path] | Path | None) -> Sequence[Path] | None:
    paths = [controls] if isinstance(controls, Path) else controls
    if paths is not None and not (
        isinstance(paths, Sequence)
        and all(isinstance(p, Path) and p.x.shape[1] == model.dim and p.t[0] == 0 for p in paths)
    ):
        raise ValueError("controls must be a list of this model's paths, from shoot or mam")
    return paths
