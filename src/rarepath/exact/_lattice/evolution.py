"""Follow ρ through time, and keep more states whenever too much of it would be lost."""

import math

import numpy as np
from scipy import sparse

from rarepath import _checks
from rarepath._checks import TooLarge
from rarepath._progress import progress_bar
from rarepath._types import Array
from rarepath.exact._lattice.landmarks import Landmarks
from rarepath.exact._lattice.states import FRONTIER, KEPT, NEGATIVE, StateSpace
from rarepath.exact._lattice.wells import flight_time
from rarepath.exact._linear import FLUSH, Jumps, Ticks, log
from rarepath.exact.uniformisation import (
    SPARE,
    SPREAD,
    by_squaring,
    leap,
    magnus_step,
    poisson_weights,
    terms,
)

FEW_STATES = 5000  # with fewer, even the least probabilities are cheap to follow
_MOST_WORK = 1.5e11  # multiplications, or some 100 seconds, unless a box is given
_PATIENCE = 0.1  # the share of them for which a ρ that must settle to be affordable is waited for
_OVERHEAD = 1e6  # what a step through varying rates costs, however few the states
_FREE = 3e7  # multiplications that cost less than loading a kernel
_WORTH_DIGITS = 5e9  # and that are worth spending on squaring, which keeps every digit
_DROPPED = 1e-12  # of the allowed loss: a probability that all the states can drop at every tick
_STRETCH = 1000  # ticks with one Λ, while new states may still raise it
_LONGEST = 1e5  # and once they no longer do
_HEADROOM = 1.2  # by which Λ is raised beyond need, once they have
_CHECKS = 50  # ticks between looks at the frontier, at least
_LEAP = 2e4  # ticks that cost as much as a leap
_LEAP_ERROR = 1e-8  # the most that a leap may change the chances of exit and survival, in ratio
_AHEAD = 8.0  # how much further ln ρ should fall than it must, so that enlargements are few
_STEP_ERROR = 1e-6  # between one step and two halves; their extrapolation is far better
_RESOLVED = 1e-3  # that error is relative, for probabilities above this share of the scale
_SHORTEST = 2e-15  # a step, as a share of the time, that rounding only just allows
_INSIDE = 1e-9  # of a step, by which its ends are avoided, since a rate may switch just there


class Evolution:
    """One pass through the times ``t``, which loses less than tolerance × ``scale`` by each.

    ``rho`` has a row for each time and a column for each number in ``space``. ``lost`` bounds the
    probability that is missing, and ``stepping`` estimates the relative error of the time steps.
    """

    def __init__(self, space: StateSpace, t: Array, scale: Array) -> None:
        self._space, self._t = space, t
        self._scale = np.minimum.accumulate(scale[::-1])[::-1]
        self._now, self._rho, self._lost, self._dropped = t[0], np.ones(1), 0.0, 0.0
        self._rows, self._step_errors = [self._rho], 0.0
        self.lost, self.stepping = np.zeros((2, len(t)))
        self._take_stock()
        with progress_bar(t[-1] - t[0], "following the probabilities") as self._show:
            self._steady() if space.when is None else self._varying()
        self.rho = np.array([self._padded(row) for row in self._rows])

    # Rates that do not depend on time.

    def _steady(self) -> None:
        space, t, stretch, headroom = self._space, self._t, float(_STRETCH), SPARE
        spent, stepped, earliest = 0.0, 0.0, 0.0
        while (i := len(self._rows)) < len(t):
            n, least = len(space.x), self._least()
            clock = headroom * space.W.sum(axis=1).max() or 1.0
            ticks, jumps, left = clock * (t[-1] - self._now), space.W.size + n, len(t) - i
            stepping = float(jumps * left) * terms(ticks / left, least)
            squaring = (n + left) * (700 * jumps + n**2 * math.log2(2 + ticks) / 7)
            # Steps go first, since they are the cheaper way to learn that more states are needed.
            if squaring < max(min(stepping, spent / _PATIENCE), _FREE):
                _checks.memory(32 * n**2, f"Following {n:,} states for so long", "Use simulate.")
                self._take(t[i:], by_squaring(self._matrix(), self._padded(), t[i:] - self._now))
                continue
            self._afford(min(stepping, squaring) if spent > _PATIENCE * _MOST_WORK else 0)
            # An oscillation that has all but died in the time stepped is gone in four times that.
            far = t[i] - self._now > 4 * stepped >= 4 * earliest and squaring > _WORTH_DIGITS
            if far and ticks > _LEAP and (reach := self._reach()) > max(4 * stepped, _LEAP / clock):
                spent, budget = spent + jumps * _LEAP / 10, min(stepping, _MOST_WORK) / 10
                earliest = earliest if self._leap(reach, budget) else 2 * stepped + 1 / clock
                continue
            span = (end := min(t[i], self._now + stretch / clock)) - self._now
            spent += jumps * terms(clock * span, least)
            if self._stretch(clock, end, least):
                headroom, stretch, stepped = SPARE, min(2 * stretch, _LONGEST), stepped + span
            else:
                headroom, stretch = _HEADROOM, _STRETCH

    def _stretch(self, clock: float, end: float, least: float) -> bool:
        """Go on to ``end``, keeping more states on the way, unless they are busier than the clock.

        To start the stretch afresh for each enlargement would take twice as long.
        """
        space, before = self._space, self._lost
        weights = poisson_weights(clock * (end - self._now), least)
        remaining, k, frontier = np.cumsum(weights[::-1])[::-1], 0, space.frontier
        P, state = Ticks(space.W / clock, self._jumps), np.outer([1, 0], self._padded())
        while k < len(weights):
            chunk = _CHECKS + 10**6 // len(space.x)
            trial = P.add_terms(weights[k : k + chunk], least, state)
            progress = self._now + (end - self._now) * min(1, (k + chunk) / len(weights))
            if self._accept(frontier, remaining[k] * trial[0, frontier], trial[0], progress):
                trial[:, frontier], state, k = 0, trial, k + chunk
            elif SPARE * space.W.sum(axis=1).max() > clock:
                self._lost = before
                return False
            else:
                state, frontier = np.array([*map(self._padded, state)]), space.frontier
                P = Ticks(space.W / clock, self._jumps)
        self._dropped += (least - FLUSH) * len(weights) * len(space.x)
        return self._take([end], [state[1]])

    def _matrix(self) -> sparse.csr_array:
        """The rate from each number to each other."""
        W, to = self._space.W, self._space.target.ravel()
        return sparse.csr_array((W.ravel(), (np.indices(W.shape)[0].ravel(), to)), (len(W), len(W)))

    @np.errstate(all="ignore")
    def _reach(self) -> float:
        """The time in which, at their present speed, the survivors change shape or fall by e¹⁰."""
        rho, rates, kept = self._padded(), self._matrix(), self._space.kind == KEPT
        outflow = rates.sum(axis=1) * rho
        change = rho @ rates - outflow
        decay = change[~kept].sum() / rho[kept].sum()
        beyond_rounding = np.maximum(np.abs(change + decay * rho) - 1e-11 * outflow, 0)
        return np.fmin(1 / (beyond_rounding[kept].sum() / rho[kept].sum() + decay / 10), np.inf)

    def _leap(self, reach: float, budget: float) -> bool:
        """Leap by at most ``reach``. False if that is too costly, or ρ is not yet calm enough."""
        space, t = self._space, self._t[len(self._rows) :]
        t = t[t - self._now <= min(reach, SPREAD * (t[0] - self._now))]
        t = t if len(t) else np.array([self._now + reach])
        try:
            rows, error = leap(self._matrix(), self._padded(), t - self._now, budget)
        except TooLarge:
            return False
        parts = np.transpose([space.kind == KEPT, space.kind >= 0])
        if not (error @ parts <= _LEAP_ERROR * np.abs(rows @ parts) + self._least()).all():
            return False
        self._step_errors += error.sum()
        # The survivors are dropped all together. To cut off their tails would unsettle their shape.
        floor = self._least() * (rows @ parts[:, :1] < self._least())
        self._take(t, np.where(rows > np.maximum(error, floor), rows, 0))
        return True

    def _take(self, times: Array | list[float], rows: Array | list[Array]) -> bool:
        """Go on to each of the times, for as long as little enough is lost on the way."""
        frontier, before = np.flatnonzero(self._space.kind == FRONTIER), np.zeros(1)
        for now, rho in zip(times, rows, strict=True):
            lost, before = np.maximum(rho[frontier] - before, 0), rho[frontier]
            if not self._accept(frontier, lost, rho, now):
                return False
            rho[frontier] = 0
            self._now, self._rho = now, rho
            self._show(now - self._t[0])
            if now == self._t[i := len(self._rows)]:
                self.lost[i], self.stepping[i] = self._lost + self._dropped, self._step_errors
                self._rows.append(rho)
        return True

    # Rates that do.

    def _varying(self) -> None:
        space, t = self._space, self._t
        landmarks, known = Landmarks(space.model, space.model.rates), 0
        h, stops, spent = t[1] - t[0], t, 0.0
        while len(self._rows) < len(t):
            if not known or (landmarks.depend_on_state and known < space.size):
                stops = np.union1d(t, landmarks.between(t[0], t[-1], space.x[space.kept]))
                known = space.size
            stop = stops[np.searchsorted(stops, self._now, side="right")]
            end = stop if stop - self._now < 1.1 * h else self._now + h
            rho, error = self._double_step(end)
            taken = end - self._now
            # What the whole will cost shows only after some steps, and early ones are the slowest.
            ticks = min(taken * space.W.sum(axis=1).max(), 10 * _STRETCH)
            spent += _OVERHEAD + 6 * (space.W.size + len(rho)) * terms(ticks / 3, self._least())
            self._afford(spent / max(_PATIENCE / 2, 3 * (self._now - t[0]) / (t[-1] - t[0])))
            # The error of a step goes as the fifth power of its length.
            factor = np.clip(0.85 * (_STEP_ERROR / (error + 1e-300)) ** 0.2, 0.1, 4)
            shortest = _SHORTEST * max(abs(end), t[-1] - t[0])
            if error > _STEP_ERROR and taken > 2 * shortest:
                h = max(factor * taken, shortest)
            elif error > _STEP_ERROR / _RESOLVED:
                raise ValueError(
                    f"A rate is too large and too brief to follow near t = {end:.7g}. If it grows "
                    "without limit, stop before then; if it is a pulse, widen it and lower it"
                )
            else:
                self._step_errors += error / 15
                self._dropped += (self._least() - FLUSH) * len(rho) * _STRETCH
                if self._take([end], [rho]):
                    h = max(factor * taken, h if end == stop else shortest)

    def _double_step(self, end: float) -> tuple[Array, float]:
        """ρ at ``end`` from two half steps, and how far that is from one whole step."""
        space, rho, h = self._space, self._padded(), end - self._now
        inside = min(max(_INSIDE * h, 8 * np.spacing(abs(end))), h / 8)
        self._when = np.linspace(self._now, end, 5) + inside * np.array([1, 0, 0, 0, -1])
        W = self._rates(rho)
        # The ticks in one step are limited, so that the frontier is looked at often enough.
        if (ticks := h * W.sum(axis=2).max()) > 10 * _STRETCH:
            return rho, _STEP_ERROR * min(ticks / (5 * _STRETCH), 10) ** 5
        least = self._least()
        whole = magnus_step(W[::2], self._jumps, rho, h, least)
        halves = magnus_step(W[:3], self._jumps, rho, h / 2, least)
        halves = magnus_step(W[2:], self._jumps, halves, h / 2, least)
        floor = _RESOLVED * self._scale[len(self._rows)]
        change = np.where(space.kind == FRONTIER, 0, halves - whole)
        error = float((np.abs(change) / (halves + floor)).max())
        return np.maximum(halves + change / 15, 0), error

    def _rates(self, rho: Array) -> Array:
        """The rates at the five times of a step, of shape (5, numbers, events)."""
        space = self._space
        W = np.where((space.kind == KEPT)[:, None], space.rates(space.x, self._when[:, None]), 0)
        wrong = ~((W >= 0) & (np.inf > W)) | ((W > 0) & (space.kind[space.target] == NEGATIVE))
        if wrong.any():
            reached = np.flatnonzero(rho)
            for rates, t in zip(W, self._when, strict=True):
                space.check(reached, rates[reached], space.target[reached], t)
            W[wrong] = 0
        return W

    # What both share.

    def _accept(self, frontier: Array, lost: Array, rho: Array, now: float) -> bool:
        """Count the loss if it is within the allowance up to ``now``, or else keep more states."""
        space, t, i = self._space, self._t, len(self._rows)
        progress = (i - 1 + (now - t[i - 1]) / (t[i] - t[i - 1])) / (len(t) - 1)
        allowance = space.tolerance * self._scale[i] * (0.1 + 0.8 * progress)
        if self._lost + lost.sum() <= allowance or not lost.any():
            self._lost += lost.sum()
            return True
        trouble = f"Too much probability has left {space.extent} by t = {now:.4g}. "
        advice = "Ask for earlier times, or stop the process at a large count with until="
        if lost.sum() > 1e-6 and flight_time(space) < (t[-1] - t[0]) / 100:
            raise ValueError(f"{trouble}The process explodes or runs off to infinity. {advice}")
        if space.when is not None:
            space.look_at(self._when)
        share = max(allowance - self._lost, allowance / 100) / len(frontier)
        excess = log(lost / share) + (_AHEAD if space.rank > 1 else 0)
        excess[lost.argmax()] = max(excess.max(), 1)
        try:
            space.enlarge(frontier, excess, log(rho))
        except TooLarge as refusal:
            limit = str(refusal).removesuffix(space.remedy)
            raise TooLarge(f"{trouble}{limit}{advice}, or use simulate") from None
        self._take_stock()
        return False

    def _least(self) -> float:
        """The probability below which a state is not worth following."""
        space = self._space
        if space.when is None and (
            space.rank == 1 or space.box is not None or space.size < FEW_STATES
        ):
            return FLUSH
        return max(FLUSH, _DROPPED * space.tolerance * self._scale[len(self._rows)])

    def _afford(self, work: float) -> None:
        """Refuse too much work, unless it is on the very states that the user asked for."""
        space, what = self._space, f"Following {self._space.size:,} states to t = {self._t[-1]:g}"
        limit = math.inf if space.box is not None and not space.enlarged else _MOST_WORK
        remedy = "Ask for earlier times, or use simulate, or pass a box to try all the same."
        _checks.work(work, limit, what, "multiplications", remedy)

    def _padded(self, rho: Array | None = None) -> Array:
        """A copy of ρ, with zeros for the states that have been found since."""
        rho = self._rho if rho is None else rho
        return np.append(rho, np.zeros(len(self._space.x) - len(rho)))

    def _take_stock(self) -> None:
        """Check that there is room for the states, and lay out the jumps between them."""
        n, times = self._space.size, len(self._t)
        _checks.memory(24 * n * times, f"{n:,} states at {times:,} times", "Ask for fewer times.")
        self._jumps = Jumps(self._space.x, self._space.target)
