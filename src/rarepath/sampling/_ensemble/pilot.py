"""The pilot run of ``splitting_exit_time``, which finds all that would otherwise need tuning.

1. Copies climb along the region's gaps, and away from the usual states, until some reach it.
2. Rounds go on until the flux stops changing. Each measures the usual fluctuations for the next.
   All along, the lag is adjusted so that a copy's prospects change by about a factor of two in it.
3. Copies from every level are let go. The time that they take to mingle sets the burn-in.

Nothing that the pilot measures enters the estimate.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rarepath._engine import raise_fault
from rarepath._types import Array
from rarepath.errors import SimulationError
from rarepath.models.jump import JumpProcess
from rarepath.models.numeric import Evaluator
from rarepath.sampling._ensemble.ensemble import (
    BURSTS,
    FAR_SIDE,
    GONE,
    Ensemble,
    Lag,
    Plan,
    Question,
)
from rarepath.sampling._ensemble.score import Frame

_COPIES = 20  # for each factor of e in rarity; with fewer, the leading copies often die out
_MOST_COPIES = 100  # beyond this, more replicas are as good as larger ones
_CHANGE = 0.85  # the mean change in ln(demand) in a lag; with more, too few of the copies climb
_PATIENCE = 200  # lags without an exit, after which the lag starts to grow
_MOST_LEAVING = 0.3  # of the weight in a lag, so that the survivors are split before they run out
_COMMON = 0.1  # if this much leaves in each lag, the pilot goes on until all has gone
_DESCENT = 0.4  # how far ln(floor) falls in a lag in which nothing leaves
_DEEPEST = 1e-280  # weights much below this would underflow
_LEAST_LAGS = 50  # in a round
_LEAST_HITS = 8  # in a round, for its flux to mean something
_KEPT = 400  # states from each lag, so that a long round needs little memory
_TOO_MUCH_LOST = 1e-3  # of the weight, to faults in one lag; less is left to the replicas to judge
_BURST = 10  # a flux this many times the settled one comes from the start, and is not noise
_STEADY = 1.0  # a change of ln(flux) between rounds that shows it to have settled
_MOST_ROUNDS = 6  # after this many, a flux that still changes is left to the replicas to judge
_RELEASED, _FROM_START = 200, 16  # copies let go from all levels, and from x0
_STRAGGLERS = 2  # that may stay apart by chance
_MOST_LAGS = 1500  # copies that have not mingled by then are held in another metastable state


class OutOfReach(SimulationError):
    """No copy reaches the region."""


class Pilot:
    """One ensemble from x0, which makes a plan as it goes. It calls ``tick`` now and then."""

    def __init__(
        self,
        question: Question,
        dt: float,
        rtol: float,
        rng: np.random.Generator,
        tick: Callable[[], None],
    ) -> None:
        self.question, self.model, self.period = question, question.guides.model, question.period
        self.ensemble, self.tick = Ensemble(question, dt, question.x0[None], rng), tick
        self.plan = Plan(question.guides, None, 0.01, self._first_lag(), _COPIES)
        self.rtol, self._last_exit, self._lags = rtol, 0.0, 0
        self._best, self._stalled = np.array(-np.inf), 0  # each guide's record, and lags since one
        self.states = self.exits = self.ensemble.x  # samples from all levels, and from the region
        self.trap: Array | None = None  # a state from which copies did not come back

    def run(self) -> Plan:
        """The plan for the replicas."""
        ensemble, measured = self.ensemble, dict[float, float]()  # the flux at each round's end
        while True:
            known = [*measured.values()][-1] if measured else 0.0
            flux = self._round(known)
            if ensemble.inside < GONE:  # nothing is rare, and the replicas too run to the end
                self.plan = replace(self.plan, floor=_COMMON, lag=ensemble.t / self._lags)
                return self._timed(ensemble.t / 2, ensemble.t / 4)
            if len(self.exits) < _LEAST_HITS or not flux:
                continue
            measured[ensemble.t] = flux
            if (floor := flux * self.plan.lag) < _COMMON:
                self.plan = replace(self.plan, floor=floor)
                steady = known and abs(math.log(flux / known)) < _STEADY
                if steady or len(measured) >= _MOST_ROUNDS:
                    break
        # A start beside the region gives a burst of early exits, which has to die away first.
        burst = max((end for end, then in measured.items() if then > _BURST * flux), default=0)
        mingling = max(self._release(), self.plan.lag * (10 - math.log(floor)))
        # Copies must climb, as well as fall, before the flux is steady.
        return self._timed(burst + 2 * mingling, mingling)

    def _timed(self, burn_in: float, half_window: float) -> Plan:
        half_window = self.question.whole_periods(half_window)
        # Every level adds to the variance. This many copies about meet rtol with a dozen replicas.
        copies = -0.013 * math.log(self.plan.floor) / self.rtol**2
        copies = float(round(np.clip(copies, _COPIES, _MOST_COPIES)))
        plan = replace(self.plan, burn_in=burn_in, half_window=half_window, copies=copies)
        # If most of the weight left early, the few that did not may carry the answer.
        return replace(plan, far_depth=-math.log(FAR_SIDE)) if self.ensemble.inside < 0.1 else plan

    def _first_lag(self) -> float:
        """A few steps, or a few events."""
        if not isinstance(self.model, JumpProcess):
            return 4 * self.ensemble.dt
        times = np.linspace(0, self.period or 1, 16)
        rate = Evaluator(self.model, self.model.rates)(self.question.x0, times).sum(axis=1).mean()
        return min(4 / rate if 0 < rate < math.inf else 1.0, self.period / 8 or math.inf)

    def _advance(self, ensemble: Ensemble) -> Lag:
        question, batch = self.question, ensemble.launch(ensemble.t + self.plan.lag)
        while batch.going:
            before = batch.steps
            batch.work(BURSTS)
            question.spent[0] += batch.steps - before
            self.tick()
            if question.spent[0] > question.max_steps:
                raise question.over_budget(
                    f"the pilot run only at t = {ensemble.t:.3g}. If paths can wander off for "
                    "ever, the mean time is infinite; if not, it needs more steps"
                )
        return ensemble.land(batch)

    def _round(self, known_flux: float) -> float:
        """The flux in the later half of a run that can climb once, and lasts a whole period."""
        ensemble, begun = self.ensemble, self.ensemble.t
        least = max(_LEAST_LAGS, -2 * math.log(self.plan.floor)) / (1 if self.plan.frame else 2)
        # Under forcing, what happens in the safest season is of no interest.
        lowest = known_flux * self.plan.lag / 100 if self.period else 0
        seen, exits = [np.c_[ensemble.x, ensemble.weights]], []
        lags: list[tuple[float, float, float]] = []
        wanted = self.plan.wanted(self.ensemble)
        while ensemble.inside >= GONE and (len(lags) < least or ensemble.t < begun + self.period):
            before = wanted[ensemble.resample(wanted)]
            lag = self._advance(ensemble)
            if lag.lost > _TOO_MUCH_LOST:
                raise_fault(self.model, lag.fault)
            lags.append((lag.left, lag.lived, ensemble.t))
            exits.append(lag.end[lag.hit])
            if lag.stayed.any():
                wanted = self._adapt(lag, before, lowest)
                # Taken before the merging, which would lose a slow event that no score yet sees.
                some = ensemble.rng.integers(len(ensemble.x), size=_KEPT)
                seen.append(np.c_[ensemble.x[some], ensemble.weights[some]])

        later = min((begun + ensemble.t) / 2, ensemble.t - self.period)
        frame = Frame.of(self.model, np.concatenate(seen[len(seen) // 2 :]))
        self.plan = replace(self.plan, frame=frame)
        self.states = ensemble.rng.choice(np.concatenate(seen), _RELEASED)[:, :-1]
        self.exits = np.concatenate(exits)
        left, lived, ends = np.array([lag for lag in lags if lag[2] > later]).T
        if len(ends) > 1:
            self.plan = replace(self.plan, lag=np.diff(ends).mean())
        self._lags += len(lags)
        return left.sum() / lived.sum()

    def _adapt(self, lag: Lag, before: Array, lowest: float) -> Array:
        """Let the floor follow the flux, and the lag the change in demand; return the demand."""
        floor = max(self.plan.floor * math.exp(-_DESCENT), lag.left, lowest)
        best = self.plan.guides(self.ensemble.x, self.ensemble.t).max(axis=1)
        self._stalled = 0 if lag.left or (best > self._best).any() else self._stalled + 1
        self._best = np.maximum(self._best, best)
        # Among several wells, it is usual for one to be out of another's reach.
        if floor < _DEEPEST or (self.question.sinks and self._stalled > _PATIENCE):
            raise OutOfReach(
                f"Copies stopped reaching {self.question.name}, or never did, down to a "
                f"probability of {_DEEPEST:g}. If it cannot be reached, or paths can settle where "
                "it cannot, the mean time is infinite. Otherwise ask again with more noise"
            )
        self.plan = replace(self.plan, floor=floor)
        wanted = self.plan.wanted(self.ensemble)
        change = np.minimum(np.abs(np.log(wanted / before[lag.stayed])), 3).mean()
        factor = min(_CHANGE / (change + 1e-9), _MOST_LEAVING / (lag.stopped + 1e-9))
        length = self.plan.lag * np.clip(factor**0.4, 0.6, 1.5)  # gently, since both are noisy
        shortest = 0 if self.ensemble.program.jumps else self.ensemble.dt
        # While nothing leaves, the wait may be for a slow process, so time is made to pass faster.
        # A weakly damped particle swings for a long time before it settles in the other well.
        self._last_exit = self.ensemble.t if lag.left else self._last_exit
        shortest = max(shortest, (self.ensemble.t - self._last_exit) / _PATIENCE)
        self.plan = replace(self.plan, lag=max(float(length), shortest))
        return wanted

    def _release(self) -> float:
        """The time in which copies, left alone, come to have all had a score in common."""
        source, plan = self.ensemble, self.plan
        assert plan.frame
        chosen = source.rng.permutation(len(source.x))[:_RELEASED]
        x = np.concatenate([source.x[chosen], np.tile(self.question.x0, (_FROM_START, 1))])
        free = Ensemble(self.question, source.dt, x, source.rng)
        free.clock = begun = source.clock
        shape = len(plan.guides.formulas) + 1, len(x)
        low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
        for _ in range(_MOST_LAGS):
            scores = np.vstack([plan.guides(free.x, free.t), plan.frame.distance(free.x)])
            low, high = np.minimum(low, scores), np.maximum(high, scores)
            # The copies left out of the largest group whose ranges share a value:
            levels = np.sort(low)
            apart = [
                len(level) - np.arange(1, len(level) + 1) + np.searchsorted(np.sort(top), level)
                for level, top in zip(levels, high, strict=True)
            ]
            worst = int(np.argmax(np.min(apart, axis=1)))
            if apart[worst].min() <= _STRAGGLERS:
                return (free.clock - begun) * free.dt
            stayed = self._advance(free).stayed
            if not stayed.any():
                return (free.clock - begun) * free.dt
            low, high = low[:, stayed], high[:, stayed]
        level = levels[worst][apart[worst].argmin()]
        self.trap = free.x[np.argmax(np.maximum(low[worst] - level, level - high[worst]))]
        return (free.clock - begun) * free.dt / 10  # the answer is in doubt, so it is kept cheap
