"""The structure of a path over all times: climbs that cost action, and descents that are free.

To follow the flow costs nothing. So a path may as well start from its attractor, and it leaves a
basin where the edge is cheapest, which is at a saddle with one unstable direction or on an unstable
cycle. From there it falls to the next attractor. Only the climbs are left for gMAM or IAMM, and the
cheapest chain of them is found by Dijkstra's algorithm.
"""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from rarepath._types import Array
from rarepath.errors import ConvergenceError
from rarepath.flow.curves import resample
from rarepath.flow.equilibria import FixedPoint
from rarepath.flow.falls import Attractor, Cycle, Fall, Flow, in_turn, index
from rarepath.flow.saddles import crests, ridge_points, ways_round
from rarepath.flow.symmetry import zero_modes
from rarepath.models.jump import JumpProcess
from rarepath.paths import _ends
from rarepath.paths._route import extinction, hard_cases
from rarepath.paths._task import Task
from rarepath.paths.path import Path

_MOST_BASINS = 12  # that are explored in order of cost; after that, the nearest to the end is next
_MOST_STRINGS = 13  # that are carried by the flow, in the search for one basin's saddles
_FLAT = 0.02  # by which a saddle may be misplaced where a valley is as flat as under a domain wall
_TROUGH = 0.03  # the part of a dying species that is left, where a spiral is first cut off


class Sketch(NamedTuple):
    """A first guess at one climb."""

    x: Array
    ceiling: float = np.inf  # an action that it is of no use unless it beats
    target: _ends.Target | None = None  # on which the end may slide
    wound: bool = False  # whether it has about the right number of turns already


Legs = list[Path]
Home = FixedPoint | Cycle
Pass = tuple[Array, list[Fall]]  # a saddle or a point of an unstable cycle, and the falls from it


def cost(legs: Legs | None) -> float:
    """The action of a route, which is infinite if there is none."""
    return np.inf if legs is None else sum(leg.action for leg in legs)


def with_points(path: Path, points: int) -> Path:
    """A path that was joined from several legs, thinned to the number of points asked for."""
    if len(path.t) == points:
        return path
    places, old = np.linspace(0, len(path.t) - 1, points), np.arange(len(path.t))
    places = places.round() if len(path.t) > points else places
    x, momentum = (resample(old, values, places, False) for values in (path.x, path.momentum))
    return replace(path, x=x, momentum=momentum, t=np.interp(places, old, path.t), error=None)


def cheapest(task: Task, climb: Callable[[Sketch], Path], solver: Callable[..., Path]) -> Path:
    """The cheapest path found. ``climb`` relaxes a sketch, and ``solver`` takes a whole model."""
    return Route(task, climb, partial(solver, tol=task.tol, points=task.points)).least(task.guessed)


class Route:
    """The search for the cheapest way along a task's first guess, or between its ends."""

    def __init__(self, task: Task, climb: Callable[[Sketch], Path], elsewhere: Callable) -> None:
        mechanics, self._x, self._tol = task.mechanics, task.x, task.tol
        if _ends.degenerate(mechanics, task.x):  # choose as if every variable had a little noise
            mechanics = mechanics.with_extra(_ends.felt_noise(mechanics, task.x, task.t) / 100)
        self._flow = Flow(mechanics, task.x, task.tol)
        self._climb, self._elsewhere = climb, elsewhere
        self._start, self._end = task.x[0], task.x[-1]
        self._errors: list[Exception] = []

    def least(self, guessed: bool) -> Path:
        """The cheapest path found. One that was ``guessed`` is kept to, unless it fails."""
        direct = partial(self._round_hilltops, self._x)
        home = self._flow.at(self._start)
        isolated = home is not None and home.kind != "degenerate"
        if not isolated and (symmetry := zero_modes(self._flow.mechanics, self._start)):
            with symmetry.to_blame(at_once=not guessed):
                return self._joined(direct())
        if guessed or len(self._start) == 1:
            first = self._guessed_extinction if self._faces() else direct
            legs = self._attempt(first) or self._attempt(self._from_the_start)
        else:
            legs = self._attempt(self._from_the_start)
            # If an end is no fixed point, a direct way may be cheaper.
            loose = None in (home, self._flow.at(self._end)) and not self._flow.cycles
            if legs is None or (loose and len(legs) > 1 and cost(legs)):
                legs = self._cheaper(legs, direct)
        if legs is None:
            raise self._errors[0]
        return self._joined(legs)

    def _attempt(self, find: Callable[[], Legs | None]) -> Legs | None:
        try:
            return find()
        except (ConvergenceError, _ends.NoAction) as error:  # a sketch may leave the domain
            self._errors.append(error)
        return None

    def _cheaper(self, legs: Legs | None, find: Callable[[float], Legs | None]) -> Legs | None:
        """The better of a route and of another, which is told what it has to beat."""
        other = self._attempt(partial(find, cost(legs)))
        return other if cost(other) < cost(legs) * (1 - self._tol) else legs

    # Climbs

    def _line(self, a: Array, b: Array) -> Array:
        return _ends.first_guess(self._flow.mechanics, a, _ends.Target(b))[0]

    def _round_hilltops(self, x: Array, ceiling: float = np.inf) -> Legs:
        """Relax a curve. If it then crosses a point of index above one, try each way round."""
        flow, best = self._flow, self._relaxed(x, ceiling)
        for _ in range(3):
            before, path = best, best[0]
            inner = (p for p in path.fixed_points if flow.distance(x[[0, -1]], p.x).min() > 0.01)
            for top in [point for point in inner if index(point) > 1][:1]:
                for bent in ways_round(flow, top, path.x):
                    bent = ridge_points(flow, bent, top.eigenvalues.real.max())[1]
                    best = self._cheaper(best, partial(self._relaxed, bent)) or best
            if best is before:
                break
        return best

    def _relaxed(self, *sketch: Any, wound: bool = False) -> Legs:
        """The climb from the fields of a ``Sketch``."""
        return [self._labelled(self._climb(Sketch(*sketch)._replace(wound=wound)))]

    def _ascent(self, home: Home, end: Array, ceiling: float, gone: Array | None = None) -> Legs:
        """The climb from an attractor to a point of its basin, or to where ``gone`` is extinct."""
        flow, start = self._flow, self._start if home is self._flow.at(self._start) else home.x
        target = None if gone is None else _ends.Target(np.where(gone, 0, np.nan))
        tail = np.zeros((0, len(end))) if gone is None else extinction.dying_out(flow, end, gone)
        x = np.vstack([self._line(start, end), tail[1:]])
        if hard_cases.may_wind(home) or flow.mechanics.is_a_field:
            fall = next((f for f in self._flow.falls_from(end, start) if f.limit is home), None)
            spiral = None if fall is None else hard_cases.spiral(flow, fall, end)
            if spiral is not None:
                spiral[0] = start if isinstance(home, FixedPoint) else spiral[0]
                laps = np.vstack([spiral, tail[1:]])
                if legs := self._attempt(partial(self._relaxed, laps, ceiling, target, wound=True)):
                    return legs
                if ceiling < np.inf or isinstance(home, Cycle):
                    raise self._errors[-1]
            elif fall and flow.mechanics.is_a_field and gone is None:
                # A gradient system climbs by the way that it falls, and most fields are near one.
                x = np.vstack([start, fall.x[::-1], end])
        return self._relaxed(x, ceiling, target) if target else self._round_hilltops(x, ceiling)

    # Descents

    def _descent(self, fall: Fall, start: Array, end: Array) -> Path:
        down = self._flow.descent(fall, start, end)
        return Path(x=down.x, momentum=0 * down.x, t=down.t, action=0.0, residual=0.0, error=0.0)

    def _after(self, x: Array, fall: Fall, rest: Legs | None) -> Legs | None:
        """The descent from x that leads to a route from its attractor, and then that route."""
        return rest and [self._descent(fall, x, rest[0].x[0]), *rest]

    def _reaches_the_end(self, fall: Fall) -> bool:
        if fall.limit is not None and fall.limit is self._flow.at(self._end):
            return True
        return self._flow.nearest(fall, self._end)[1] <= self._flow.close

    def _shortened(self, legs: Legs | None) -> Legs | None:
        """A descent and the climb after it, or a way from one to the other that is cheaper."""
        if legs is None or len(legs) < 2:
            return legs
        if (x := hard_cases.short_cut(self._flow, legs[:2], self._tol * cost(legs))) is None:
            return legs
        cut = partial(self._relaxed, x, wound=hard_cases.has_many_turns(self._flow, x))
        return [*(self._cheaper(legs[:2], cut) or []), *legs[2:]]

    # Whole routes

    def _from_the_start(self) -> Legs | None:
        flow, start, home = self._flow, self._start, self._flow.at(self._start)
        if home is not None and not index(home):
            return self._from_attractor(home) if home.kind == "stable" else None
        best = None
        for fall in self._flow.falls_from(start, self._end) if home else [flow.fall(start)]:
            if self._reaches_the_end(fall):
                return [self._descent(fall, start, self._end)]
            if (limit := fall.limit) is not None:
                legs = self._after(start, fall, self._attempt(partial(self._from_attractor, limit)))
                on_it = isinstance(limit, Cycle) and flow.distance(limit.lap, start).min() < 0.01
                legs = legs if on_it else self._shortened(legs)
                best = legs if cost(legs) < cost(best) else best
        return best

    def _from_attractor(self, home: Home) -> Legs | None:
        flow, end = self._flow, self._end
        if self._faces() and (legs := self._attempt(partial(self._extinction, home))):
            return legs
        if (goal := flow.at(end)) is None or index(goal):
            plain = not (hard_cases.may_wind(home) or len(crests(flow, self._line(home.x, end))))
            if plain or any(fall.limit is home for fall in flow.falls_from(end, home.x)):
                return self._ascent(home, end, np.inf)
        if goal is None and len(end) == 2 and (legs := self._off_a_cycle(home)):
            return legs
        return self._over_the_passes(home)

    def _off_a_cycle(self, home: Home) -> Legs | None:
        """The route to an end that the flow reaches from an unstable cycle round the basin."""
        back = self._flow.fall(self._end, backwards=True)
        top, cycle = back.x[-1], back.limit
        falls = self._flow.falls_from(top, cycle.lap.mean(0)) if isinstance(cycle, Cycle) else ()
        if not any(fall.limit is home for fall in falls):
            return None
        forwards = Fall(back.t[-1] - back.t[::-1], back.x[::-1], None)
        return [*self._ascent(home, top, np.inf), self._descent(forwards, top, self._end)]

    def _over_the_passes(self, home: Home) -> Legs | None:
        """Dijkstra's algorithm, on a graph of attractors that is found as it is needed."""
        flow, end, order = self._flow, self._end, itertools.count()
        goal = flow.at(end)
        basins: list[Attractor] = [goal]
        if goal is None or index(goal):
            basins = [fall.limit for fall in flow.falls_from(end, self._start)]
        # Each entry has a rank, its place among ties, an attractor, the legs to the pass that leads
        # there, that pass, and the fall from it.
        queue: list[tuple] = [(0.0, next(order), home, [], self._start, None)]
        passes: dict[bytes, Pass] = {}
        visited: list[Attractor] = []
        best = None
        while queue and len(visited) < 10 * _MOST_BASINS:
            _, _, here, before, top, way_in = heapq.heappop(queue)
            if here in visited or cost(before) >= cost(best) * (1 - self._tol):
                continue
            if best is not None and len(visited) >= _MOST_BASINS:
                break
            visited.append(here)
            passes |= {x.tobytes(): (x, falls) for x, falls in self._passes(here)}
            for way, falls in passes.values():
                if here not in (limits := [fall.limit for fall in falls]) or len(limits) < 2:
                    continue
                onward = falls[limits[0] is here]
                if onward.limit in visited or (onward.limit is None and None not in basins):
                    continue
                ceiling = cost(best) - cost(before)
                legs = self._attempt(partial(self._ascent, here, way, ceiling))
                legs = legs if way_in is None else self._after(top, way_in, legs)
                if legs is None:
                    continue
                legs = before + legs
                if onward.limit in basins or self._reaches_the_end(onward):
                    last = self._last_legs(way, onward)
                    if cost(legs) + cost(last) < cost(best) * (1 - self._tol):
                        best = legs + (last or [])
                elif onward.limit is not None:
                    rank = cost(legs)
                    if len(visited) >= _MOST_BASINS:
                        rank = -1 / np.linalg.norm((onward.x[-1] - end) / flow.unit)
                    heapq.heappush(queue, (rank, next(order), onward.limit, legs, way, onward))
        return best

    def _passes(self, home: Home) -> list[Pass]:
        """The ways out of a basin that are found by setting off for the end."""
        flow, start = self._flow, home.x
        if isinstance(home, Cycle):
            start = home.lap[np.argmin(flow.distance(home.lap, self._end))]
        line = self._line(start, self._end)
        strings, seen, saddles = [(line, 0.0)], list[FixedPoint](), list[FixedPoint]()
        for _ in range(_MOST_STRINGS):
            if not strings or (saddles and strings[0][1] < 0):
                break
            x, rate = strings.pop(0)
            points, x = ridge_points(flow, x, abs(rate))
            for point in (point for point in points if point not in seen):
                seen.append(point)
                if index(point) == 1:
                    if all(flow.distance(point.x, other.x) > _FLAT for other in saddles):
                        saddles.append(point)
                else:  # The ways round a second hilltop are tried only if nothing else is found.
                    growth = point.eigenvalues.real.max() * (-1 if rate else 1)
                    strings += [(bent, growth) for bent in ways_round(flow, point, x)]
        passes = []
        for point in saddles:
            falls = list(self._flow.falls_from(point.x, start))
            if len(falls) == 2 and falls[0].limit is falls[1].limit:
                falls = list(self._flow.falls_from(point.x, start, _FLAT))
                if falls[0].limit is falls[-1].limit and flow.mechanics.is_a_field:
                    break
            passes.append((point.x, falls))
        if any(fall.limit is home for _, falls in passes for fall in falls):
            return passes
        for x in line[[-2, len(line) // 2, 1]] if len(start) == 2 else []:
            if isinstance(cycle := flow.fall(x, backwards=True).limit, Cycle):
                top = cycle.lap[np.argmin(flow.distance(cycle.lap, start))]
                return [*passes, (top, list(self._flow.falls_from(top, start)))]
        return passes

    def _last_legs(self, top: Array, fall: Fall) -> Legs | None:
        """From the last pass to the end, which lies in the basin beyond it."""
        flow, end = self._flow, self._end
        if flow.distance(top, end) <= flow.close:
            return []
        if self._reaches_the_end(fall):
            return [self._descent(fall, top, end)]
        down = self._descent(fall, top, end).x[:-1]
        x = np.vstack([down, self._line(down[-1], end)[1:]])
        # Either by way of the attractor, or straight from the pass.
        climb = self._attempt(lambda: self._ascent(fall.limit, end, np.inf) if fall.limit else None)
        legs = self._shortened(self._after(top, fall, climb))
        return self._cheaper(legs, partial(self._relaxed, x))

    # Extinction

    def _faces(self) -> list[Array]:
        goal = self._flow.mechanics.jumps and self._flow.at(self._end)
        if isinstance(goal, FixedPoint) and goal.kind == "stable":
            return []  # it is reached by a descent, as under an Allee effect
        return extinction.faces(self._flow.mechanics, self._start, self._end)

    def _extinction(self, home: Home) -> Legs | None:
        start, best = home.x, None

        def by_way_of(gone: Array, ceiling: float) -> Legs | None:
            trough = start * np.where(gone, _TROUGH, 1)
            return self._along_the_face(self._ascent(home, trough, ceiling, gone), gone)

        for gone in self._faces():
            best = self._cheaper(best, partial(by_way_of, gone))
        if best is not None and best[-1].action:  # The species may as well die out together.
            best = self._cheaper(best, partial(self._relaxed, self._line(start, self._end)))
        return best

    def _guessed_extinction(self) -> Legs | None:
        x = self._x
        gone = min(self._faces(), key=lambda gone: (x / x[0])[:, gone].max(axis=1).mean())
        landing = np.argmax((x / x[0])[:, gone].max(axis=1) < self._tol / 100)
        x = np.vstack([x[:landing], x[landing] * ~gone])
        target = _ends.Target(np.where(gone, 0, np.nan))
        climb = self._relaxed(x, np.inf, target, wound=hard_cases.has_many_turns(self._flow, x))
        legs = self._along_the_face(climb, gone)
        free = legs is not None and not legs[-1].action
        return legs if free else self._cheaper(legs, partial(self._relaxed, self._x))

    def _along_the_face(self, legs: Legs, gone: Array) -> Legs | None:
        flow, end, landing = self._flow, self._end, legs[-1].x[-1]
        model, fall = cast(JumpProcess, flow.mechanics.model), flow.fall(landing)
        if self._reaches_the_end(fall) or flow.distance(landing, end) <= flow.close:
            rest = self._descent(fall, landing, end)
        elif flow.at(end) is not None:
            inner = self._elsewhere(extinction.survivors(model, gone), landing[~gone], end[~gone])
            x, momentum = np.zeros((2, len(inner.t), len(end)))
            x[:, ~gone], momentum[:, ~gone] = inner.x, inner.momentum
            rest = self._labelled(replace(inner, x=x, momentum=momentum))
        else:
            return None
        return [*legs, extinction.with_momenta(flow.mechanics, rest, gone, legs[-1].momentum[-1])]

    # The result

    def _labelled(self, path: Path) -> Path:
        return replace(path, fixed_points=self._flow.met(path.x))

    def _joined(self, legs: Legs) -> Path:
        if len(legs) == 1 and legs[0].action:
            return legs[0]
        errors, at = [leg.error for leg in legs if leg.error is not None], self._flow.at
        met = (leg.fixed_points if leg.action else map(at, leg.x[[0, -1]]) for leg in legs)
        steps = np.concatenate([np.diff(leg.t) for leg in legs])
        return Path(
            x=np.vstack([legs[0].x[0], *(leg.x[1:] for leg in legs)]),
            momentum=np.vstack([*(leg.momentum[:-1] for leg in legs), legs[-1].momentum[-1]]),
            t=np.cumsum(np.append(0, np.maximum(steps, 1e-14 * steps.sum()))),
            action=cost(legs),
            residual=max(leg.residual for leg in legs),
            error=sum(errors) if len(errors) == len(legs) else None,
            fixed_points=in_turn(itertools.chain(*met)),
        )
