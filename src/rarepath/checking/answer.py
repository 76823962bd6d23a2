"""The result of ``escape``, and the table that it prints."""

import html
import math
import textwrap
from dataclasses import dataclass

from rarepath._types import Array, Condition
from rarepath.flow.equilibria import FixedPoint
from rarepath.models.base import Model
from rarepath.paths.path import Path
from rarepath.results import AsymptoticTime, Estimate, ExitSolution


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Escape(Estimate):
    """A mean time by several methods, and whether they agree. It prints as a table.

    Attributes
    ----------
    checked
        Whether two methods with different assumptions agree within their errors, and no method
        that is in its range disagrees.
    verdict
        A sentence that says which agree, or else why not and what to try.
    method
        The method that ``value`` and ``stderr`` come from; ``None`` if none gave a time, and
        ``value`` is then NaN.
    methods
        For each of ``"exact"``, ``"formula"``, ``"simulation"`` and ``"splitting"``: its estimate,
        with its own ``warnings``, or a sentence on why it was not used.
    path, action
        The optimal path to the cheapest saddle, and its action; or ``None`` if none was found.
    fixed_points
        Those that were found, with the nearest to the start first. Like the path, they are in
        densities if a jump process has a size.
    model, x0, until, seed, version
        The question, with the region and the seed that were used, and the package's version.
    """

    checked: bool
    verdict: str
    method: str | None
    methods: dict[str, Estimate | str]
    path: Path | None
    action: float | None
    fixed_points: tuple[FixedPoint, ...]
    model: Model
    x0: Array
    until: Condition
    seed: int
    version: str

    def _table(self) -> tuple[str, dict[str, str]]:
        """A heading, and the text of each method's row."""
        rows = {name: _row(found) for name, found in self.methods.items()}
        best = self.methods.get(self.method or "", "")
        time = "unknown" if isinstance(best, str) else with_error(best)
        return f"Mean time {time}, until {self.until}", rows

    def __repr__(self) -> str:
        heading, rows = self._table()
        lines = [heading, *(f"  {name:11} {text}" for name, text in rows.items())]
        lines = [textwrap.fill(line, 76, subsequent_indent=" " * 14) for line in lines]
        return "\n".join([*lines, textwrap.fill(self.verdict, 76)])

    def _repr_html_(self) -> str:
        heading, rows = self._table()
        cell = '<td style="text-align: left; vertical-align: top; padding: 0.1em 1em">'
        lines = (f"{cell}{name}</td>{cell}{html.escape(row)}</td>" for name, row in rows.items())
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        return (
            f'<p><b>{html.escape(heading)}</b></p><table style="margin: 0.5em 0">{body}</table>'
            f"<p><b>{html.escape(self.verdict)}</b></p>"
        )


def _row(found: Estimate | str) -> str:
    return found if isinstance(found, str) else ". ".join([with_error(found), *found.warnings])


def relative_error(time: Estimate) -> float:
    """One standard error, or what stands for it. A formula's is about 1/2 over its exponent."""
    if isinstance(time, ExitSolution):
        return time.log_error
    if isinstance(time, AsymptoticTime):
        return 0.5 / max(time.log_value - math.log(time.prefactor or 1), 1e-3)
    return (time.stderr or 0) / time.value if 0 < time.value < math.inf else 0.0


def with_error(time: Estimate) -> str:
    """A time to the digits that matter, with its error if that shows in them."""
    error, decades = relative_error(time), time.log_value / math.log(10)
    digits = f"{time.value:.{4 if error < 0.005 else 3}g}"
    if time.value == math.inf and decades < math.inf:
        digits = f"{10 ** (decades % 1):.3g}e+{math.floor(decades)}"
    return f"{digits} ± {error:.0%}" if error >= 0.005 else digits
