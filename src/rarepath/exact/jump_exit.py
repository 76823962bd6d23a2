"""Mean exit times and committors of a jump process, from the master equation.

Let M be the master equation's matrix on the states outside the regions. The mean time y(X) that
the process spends in each state solves M y = −ρ(0), where ρ(0) is 1 at x0 and 0 elsewhere. The mean
exit time is the sum of y, and the chance of leaving by a jump is its rate times y. These are the
answers of the backward equations, whose matrix is the transpose of M, but y also shows where the
list of states is too short.

A ``StateSpace`` holds the states kept so far. Its frontier is those one jump beyond them, and what
goes there is lost. A ``Chain`` holds the rates among the kept states, and a ``Trial`` is the answer
on one chain. ``refine`` keeps more states until what is lost does not matter. W_r is the rate of
the jump from X to X + r, and a trap is a state from which no way leads out.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy
from scipy import sparse

from rarepath import _checks
from rarepath._checks import TooLarge
from rarepath._types import Array, Box, Condition, Point
from rarepath.exact._lattice import (
    LEAKY,
    Chain,
    Outlook,
    Solver,
    Solvers,
    StateSpace,
    Trial,
    Unsettled,
    first_states,
    keep_trail_to_region,
    keep_wells,
    log_flux,
    log_sum,
    look,
    refine,
    time_errors,
    traps,
)
from rarepath.exact._linear import log
from rarepath.exact.birth_death import birth_death_time
from rarepath.models.base import Model, require_model
from rarepath.models.conserved import starting_counts
from rarepath.models.jump import JumpProcess
from rarepath.models.regions import Region
from rarepath.results import ExitSolution

_ROUNDING = 1e-13  # of a sum over many states, relative to it


class Never(ValueError):
    """The mean exit time is infinite."""


class Unreachable(Never):
    """No state of the region can be reached."""


def jump_exit_time(
    model: JumpProcess, x0: Point, until: Condition, box: Box | None
) -> ExitSolution:
    """Solve Σ W_r(X) (τ(X + r) − τ(X)) = −1, with τ = 0 in the region."""
    space = read_problem("mean_exit_time", model, x0, box, until=until).without_bystanders()
    if space.in_region(space.x0):
        return solution(-math.inf, 0.0)
    outlooks = look_ahead(space)
    if outlooks and (answer := birth_death_time(space, outlooks)):
        return solution(*answer)
    try:
        trial = time_in_states(space, outlooks)
    except Never as reason:
        _checks.warn(str(reason))
        return solution(math.inf, 0.0)
    return solution(trial.log_value, trial.error)


def jump_committor(
    model: JumpProcess, x0: Point, target: Condition, avoid: Condition, box: Box | None
) -> ExitSolution:
    """Solve Σ W_r(X) (q(X + r) − q(X)) = 0, with q = 1 in ``target`` and 0 in ``avoid``."""
    space = read_problem("committor", model, x0, box, target=target, avoid=avoid)
    space = space.without_bystanders()
    if space.in_region(space.x0):
        return solution(0.0 if space.regions[0].contains(space.x0) else -math.inf, 0.0)
    endless = first_states(space, look_ahead(space))

    def attempt(chain: Chain, solvers: Solvers) -> Trial:
        # A trap never leads to the target, so what falls into one can be let out at once.
        let_out = np.bincount(traps(chain.rates, chain.leaving), minlength=len(chain.numbers))
        rates = sparse.csr_array(sparse.diags_array(1.0 - let_out) @ chain.rates)
        solver = solvers(rates, chain.leaving + let_out)
        log_time = solver.solve(log(chain.numbers == 0), forward=True)
        log_q, log_lost = log_sum(log(chain.exits[0]) + log_time), log_flux(chain.lost, log_time)
        # The truth lies between q and q + lost, whatever lies beyond the kept states.
        scale = log_q if log_q > -math.inf else log_sum(log_lost) if len(log_lost) else 0.0
        trouble = (
            f"The chance of reaching {space.regions[0].name} within {space.extent} is "
            f"{math.exp(log_q):.6g}, but with a chance of {math.exp(log_sum(log_lost)):.3g} the "
            "process leaves those states first."
        )
        errors = log_time, log_lost - scale, solver.log_residual - scale, True
        return Trial(chain, min(log_q, 0.0), log_time, *errors, trouble)

    def steady(trials: Sequence[Trial]) -> bool:
        before, now = (trials[0].log_value if trials[1:] else math.nan), trials[-1].log_value
        return before == now or abs(now - before) < space.tolerance

    try:
        trial = refine(space, attempt, lambda trials: endless and steady(trials))
    except Unsettled as error:
        trial, endless = error.trials[-1], False
        if not (steady(error.trials) and trial.log_value > -math.inf):
            raise
        _checks.warn(f"{trial.trouble} It is taken never to return")
    return solution(trial.log_value, min(trial.error, space.tolerance) if endless else trial.error)


def time_in_states(
    space: StateSpace,
    outlooks: list[Outlook],
    restart: Callable[[Solver, Array], Array] | None = None,
) -> Trial:
    """The mean time spent in each state before the exit, once the states are enough.

    The process starts at x0, unless ``restart`` turns those times into the ones for another start.
    """
    name = space.regions[0].name
    if first_states(space, outlooks):
        raise Never(
            f"The mean time to reach {name} is infinite: large counts feel no drift back, so the "
            "process can wander off towards infinity or explode. Give the region an upper end as "
            "well, or ask committor for the chance of reaching it"
        )
    _find_exit(space)
    wells = keep_wells(space)

    def attempt(chain: Chain, solvers: Solvers) -> Trial:
        for state in chain.states[traps(chain.rates, chain.leaving)]:
            raise Never(
                f"The mean time to reach {name} is infinite: the process can first be trapped at "
                f"{space.describe(state)}, from where that region cannot be reached. Add the trap "
                "to the region with 'or', or ask committor which is first"
            )
        solver = solvers(chain.rates, chain.leaving)
        log_time = solver.solve(log(chain.numbers == 0), forward=True)
        leaky = log_sum(log_flux(chain.lost, log_time)) > math.log(LEAKY)
        log_time = restart(solver, log_time) if restart and not leaky else log_time
        errors = time_errors(chain, solver, log_time, log(chain.exits[0]), wells)
        lost = math.exp(log_sum(log_flux(chain.lost, log_time)))
        trouble = (
            f"The mean time to reach {name} has not converged on {space.extent}: the process "
            f"leaves them first with a chance of {lost:.3g}, and may then stay away for long."
        )
        if not restart and lost < 0.5:  # most of what is lost would start afresh
            log_time = log_time - math.log1p(-lost)
        return Trial(chain, log_sum(log_time), log_time, *errors, trouble)

    return refine(space, attempt)


def _find_exit(space: StateSpace) -> None:
    """Keep more states until one of them leads into the region."""
    name, start = space.regions[0].name, space.describe(space.x0)
    while not (space.kind >= 0).any():
        if not len(frontier := space.frontier) or _has_no_counts(space.regions[0]):
            raise Unreachable(
                f"{name} cannot be reached from {start}, so the mean time is infinite. Note that "
                "regions are in counts"
                + ("" if len(frontier) else f", and that the process stays within {space.extent}")
            )
        try:
            if space.rank == 1 or not keep_trail_to_region(space):
                space.enlarge(frontier, np.full(len(frontier), np.inf))
        except TooLarge as refusal:
            limit = str(refusal).removesuffix(space.remedy)
            raise TooLarge(
                f"No way to {name} was found among {space.extent}. Either it is too far to list "
                "the states on the way, or it cannot be reached: check the steps' signs and "
                f"parity. {limit}{space.remedy}"
            ) from None


def _has_no_counts(region: Region) -> bool:
    """Whether a condition, such as n < 0, plainly needs a negative count."""
    counts = {symbol: sympy.Dummy(nonnegative=True) for symbol in region.model.symbols}

    def fails(gap: sympy.Expr, op: str) -> bool:
        gap = gap.xreplace(counts)
        return bool(gap.is_nonpositive if op == ">" else op != "!=" and gap.is_negative)

    return all(any(fails(*test) for test in group) for group in region.alternatives)


def look_ahead(space: StateSpace) -> list[Outlook]:
    """What lies far below and far above x0, if there is only one free count."""
    return [look(space, -1), look(space, +1)] if space.rank == 1 else []


def read_problem(
    method: str, model: Model, x0: Point, box: Box | None, **conditions: Condition
) -> StateSpace:
    """Check the arguments of an exact problem, whose states are so far only its start."""
    require_model(model)
    if not isinstance(model, JumpProcess):
        raise ValueError(f"{method} needs a JumpProcess; for an SDE use fokker_planck")
    if not model.autonomous and method != "master_equation":
        samplers = {
            "mean_exit_time": ", or sample_exit_times or splitting_exit_time for the mean",
            "committor": ", or sample_exit_times with both regions, and look at its states",
        }
        raise ValueError(
            f"{method} cannot take a time-dependent model; use master_equation for the "
            f"probabilities at given times{samplers.get(method, '')}"
        )
    regions = [Region(model, condition, what) for what, condition in conditions.items()]
    for region in regions:
        region.require_fixed(method, "sample_exit_times")
    return StateSpace(model, starting_counts(model, x0), regions, box)


def solution(log_value: float, error: float) -> ExitSolution:
    """An answer from its logarithm and its relative error."""
    error += _ROUNDING + 1e-15 * abs(log_value) if math.isfinite(log_value) else 0.0
    return ExitSolution._within(log_value, error)
