"""Checks of arguments, and the means to tell the user of a fault.

Each check returns the cleaned value, or raises a ``ValueError`` naming it.
"""

import difflib
import functools
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date, timedelta
from pathlib import Path
from typing import Any, SupportsFloat, TypeVar, cast

import numpy as np

from rarepath._types import Array
from rarepath.errors import AccuracyWarning
from rarepath.results import Result

Function = TypeVar("Function", bound=Callable)

_LIMITS = Path("/sys/fs/cgroup")
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)  # see ``holding``


class TooLarge(ValueError):
    """A problem needs more time or memory than it may have."""


def finite(name: str, value: object) -> float:
    """One finite real number."""
    _refuse_dates(name, value)
    try:
        if isinstance(value, bool) or not isinstance(value, SupportsFloat):
            raise TypeError
        if np.ndim(array := np.asarray(value)) or array.dtype.kind in "UScmM":
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite real number, not {value!r:.60}")
    return number


def positive(name: str, value: object) -> float:
    """One finite number above zero."""
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def whole(name: str, value: object, least: int = 1) -> int:
    """A whole number, which may be written as a float such as ``1e6``."""
    number = finite(name, value)
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def one_of(name: str, value: object, options: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r:.60}")
    return value


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence offering the known name that is closest to a misspelt one."""
    close = [other for other in known if other.lower() == name.lower()]
    close = close or difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def finite_array(name: str, value: object, infinite: bool = False) -> Array:
    """An array of real numbers, finite unless ``infinite`` allows ±inf, as a fresh copy."""
    _refuse_dates(name, value)
    try:
        if np.asarray(value).dtype.kind in "UScmM":
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must hold real numbers, not {value!r:.60}") from None
    if not (np.isfinite(array) | (infinite & np.isinf(array))).all():
        raise ValueError(f"{name} must be finite, but holds NaN, None or infinity: {value!r:.60}")
    return array


def _refuse_dates(name: str, value: object) -> None:
    if isinstance(value, Collection) and getattr(value, "shape", None) != ():
        value = next(iter(value), None)
    if isinstance(value, date | timedelta | np.datetime64 | np.timedelta64):
        raise ValueError(
            f"{name} must be in plain numbers, in the model's unit of time, and not in dates or "
            "durations. For days since the first of some times t, use "
            "(t - t[0]) / np.timedelta64(1, 'D')"
        )


def point(name: str, value: object, variables: Sequence[str]) -> Array:
    """A state of shape (dim,), from a list, a dict by name, a fixed point or a lone number."""
    value = getattr(value, "x", value) if isinstance(value, Result) else value
    value = in_order(name, value, variables)
    array = np.atleast_1d(finite_array(name, value))
    if array.shape != (len(variables),):
        raise ValueError(
            f"{name} must have one number for each of {', '.join(variables)}, "
            f"but has shape {array.shape}"
        )
    return array


def in_order(name: str, value: Any, variables: Sequence[str]) -> Any:
    """A list with an entry for each variable, if the value has labels; and otherwise the value."""
    labellings = [] if (named := _labels(value)) is None else [named]
    if hasattr(value, "columns") and (named := _labels(value.T)) is not None:  # a DataFrame
        labellings.append(named)
    for named in labellings:
        if sorted(named) == sorted(variables):
            return [named[variable] for variable in variables]
    for named in labellings:
        if list(named) != ["low", "high"]:
            raise ValueError(f"{name} must name exactly {list(variables)}, not {list(named)}")
    return value


def _labels(value: Any) -> dict[str, Any] | None:
    """The entries by name of a dict, a named tuple, a structured array, or an object of pandas."""
    if hasattr(value, "iloc") and value.index.dtype.kind not in "iu":
        return dict(zip(map(str, value.index), value.to_numpy(), strict=True))
    if names := getattr(getattr(value, "dtype", None), "names", None):
        return {key: value[key] for key in names}
    value = value._asdict() if hasattr(value, "_asdict") else value
    return {str(key): entry for key, entry in value.items()} if isinstance(value, Mapping) else None


def states(name: str, value: Any, variables: Sequence[str]) -> Array:
    """Several states, as rows. A table's columns are read by name, as are the entries of a row."""
    if isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        return finite_array(name, [in_order(name, row, variables) for row in value])
    columns = in_order(name, value, variables)
    return finite_array(name, value) if columns is value else finite_array(name, columns).T


def counts(name: str, value: object, variables: Sequence[str]) -> Array:
    """A state of a jump process: whole numbers from zero up, held as floats."""
    array = point(name, value, variables)
    if ((array < 0) | (array > 2**52) | (array != np.round(array))).any():
        raise ValueError(
            f"{name} must hold counts, that is whole numbers from 0 to 2**52, not {array.tolist()}"
        )
    return array


def box(value: object, variables: Sequence[str], infinite: bool = False) -> Array:
    """A box as an array of shape (dim, 2). One variable may have a bare ``(low, high)``."""
    array = np.atleast_2d(finite_array("box", in_order("box", value, variables), infinite))
    if array.shape != (len(variables), 2) or (array[:, 0] >= array[:, 1]).any():
        raise ValueError(
            f"box must have one (low, high) with low < high for each of {', '.join(variables)}, "
            f"not {value!r:.80}"
        )
    return array


def times(value: object, name: str = "times", timed: bool = True) -> Array:
    """At least two times in increasing order; or other numbers, if they are not ``timed``."""
    array = finite_array(name, value)
    if array.ndim != 1 or array.size < 2 or (np.diff(array) <= 0).any():
        start = ", of which the first is the start" * timed
        raise ValueError(
            f"{name} must be two or more increasing numbers{start}, such as np.linspace(0, 10, 101)"
        )
    return array


def work(amount: float, limit: float, what: str, unit: str, remedy: str) -> None:
    """Refuse, before starting, a job of more than ``limit`` units of work, such as steps."""
    if amount > limit:
        raise TooLarge(
            f"{what} would take {amount:.3g} {unit}, which is too long: "
            f"the limit is {limit:.3g}. {remedy}"
        )


def memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, to take more than half of the machine's memory."""
    limit = _installed_memory() / 2
    if size > limit:
        raise TooLarge(
            f"{what} would need {size / 1e9:,.1f} GB of memory, which is too large: "
            f"the limit here is {limit / 1e9:,.1f} GB. {remedy}"
        )


def _installed_memory() -> float:
    """The machine's memory, or less if a container or ``ulimit -v`` says so."""
    try:
        import resource

        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (ImportError, ValueError, OSError):  # Windows has neither
        return 8e9
    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(total, container_limit("memory.max"), allowed if allowed > 0 else math.inf)


def container_limit(name: str) -> float:
    """The bytes (``"memory.max"``) or cores (``"cpu.max"``) that Linux allows this process.

    A container, such as Binder's, sees all that its host has, but may use only a part.
    """
    try:
        limit, period, *_ = *map(int, (_LIMITS / name).read_text().split()), 1
        return limit / period
    except (OSError, ValueError):  # there is no container, or it says "max"
        return math.inf


def describe(variables: Sequence[str], x: Iterable[float]) -> str:
    """A state as it appears in messages: ``x = 1, y = 0.5``."""
    return ", ".join(f"{name} = {value:.7g}" for name, value in zip(variables, x, strict=True))


def warn(message: str) -> None:
    """Give an ``AccuracyWarning`` that points at the user's line, however deep its cause lies."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("rarepath."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


@contextmanager
def holding() -> Iterator[list[str]]:
    """Collect the package's warnings in this thread, in place of giving them."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def reported(function: Function) -> Function:
    """Make a public function's results keep its warnings, and its model's names of variables."""

    @functools.wraps(function)
    def public(*arguments: Any, **named: Any) -> Any:
        model, result = arguments[0] if arguments else named.get("model"), None
        try:
            with holding() as held:
                return (result := function(*arguments, **named))
        except BaseException as stop:
            result = getattr(stop, "partial", getattr(stop, "iterate", None))
            raise
        finally:
            results = list(result) if isinstance(result, list) else [result]
            for each in (each for each in results if isinstance(each, Result)):
                results += getattr(each, "fixed_points", ())
                vars(each)["warnings"] = tuple(dict.fromkeys(held))
                vars(each)["variables"] = getattr(model, "variables", each.variables)
            for message in dict.fromkeys(held):
                warn(message)

    return cast(Function, public)
