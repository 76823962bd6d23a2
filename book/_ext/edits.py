"""Run a chapter with its parameters changed, as a reader would, and report what goes wrong.

A chapter's edit is a file in ``tests/book/edits``. Its ``values`` are assignments to parameters,
and its ``moves`` are regular expressions. Each must match a printed line, and what follows the
match must differ from the page's. If no number follows, the whole line must differ.
"""

import argparse
import ast
import asyncio
import os
import re
import sys
import tomllib
from pathlib import Path

import chapters
import digests
import nbformat
from nbclient.exceptions import CellExecutionError

FOLDER = chapters.ROOT / "tests" / "book" / "edits"
NO_PICTURES = "get_ipython().display_formatter.active_types = ['text/plain']"
NOT_A_NUMBER = re.compile(r"\b(?:inf|nan)j?\b", re.I)
# The package's own warning is written for the reader. Python puts the calling line under it.
OWN_WARNING = re.compile(r"^.*: AccuracyWarning: .*\n(?:  .*\n)?", re.M)


def is_parameters(cell: nbformat.NotebookNode) -> bool:
    return "parameters" in cell.metadata.get("tags", [])


def assigned(code: str) -> set[str]:
    """Return the names that some code sets."""
    names = (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def read(page: Path) -> tuple[str, list[str]]:
    """Return a chapter's edit: the new values, and patterns for the lines that they must move."""
    edit = tomllib.loads((FOLDER / f"{page.stem}.toml").read_text("utf8"))
    return edit["values"], edit["moves"]


def in_sight(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    """List the code cells that the reader's notebook has."""
    return [c for c in notebook.cells if c.cell_type == "code" and not chapters.is_check(c)]


def edited(page: Path, values: str) -> list[nbformat.NotebookNode]:
    """Return the reader's cells, with each assignment added to the parameters that it changes."""
    cells = in_sight(chapters.read(page))
    for statement in map(ast.unparse, ast.parse(values).body):
        names = assigned(statement)
        owners = [c for c in cells if is_parameters(c) and names and names <= assigned(c.source)]
        if not owners:
            raise ValueError(f"No parameters cell of {page.name} takes {statement!r}.")
        for cell in owners:
            cell.source += f"\n{statement}"
    return cells


def execute(page: Path, cells: list[nbformat.NotebookNode]) -> None:
    """Run cells in a fresh kernel, which builds their figures but does not render them."""
    notebook = chapters.read(page)
    notebook.cells = [nbformat.v4.new_code_cell(NO_PICTURES), *cells]
    variables = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ) | chapters.UNATTENDED
    variables["RAREPATH_SLIDERS"] = "text"
    variables.pop("MPLBACKEND", None)
    asyncio.run(chapters.client_for(notebook).async_execute(cwd=page.parent, env=variables))


def stream(cell: nbformat.NotebookNode, name: str) -> str:
    return "".join(output.text for output in cell.outputs if output.get("name") == name)


def printed(cell: nbformat.NotebookNode) -> list[str]:
    """List the lines that a cell printed or displayed, those under a slider among them."""
    shown = [output.data.get("text/plain", "") for output in cell.outputs if "data" in output]
    text = digests.LINE.sub("", "\n".join([stream(cell, "stdout"), *shown]))
    lines = text.splitlines()
    return [line for line in lines if line.strip() and not line.startswith("<Figure size")]


def results(pattern: str, lines: list[str]) -> dict[str, str]:
    """Map each matching line to the part that must move, which leaves out an echoed parameter."""
    rests = {line: line[match.end() :] for line in lines if (match := re.search(pattern, line))}
    return {line: rest if re.search(r"\d", rest) else line for line, rest in rests.items()}


def faults(
    before: list[nbformat.NotebookNode], after: list[nbformat.NotebookNode], moves: list[str]
) -> list[str]:
    """Compare the cells of an edited run with those of the run on the page."""
    found, unmatched = [], set(moves)
    for old, new in zip(before, after, strict=True):
        was, now, wrong = printed(old), printed(new), []
        if warning := OWN_WARNING.sub("", stream(new, "stderr")).strip():
            wrong.append(f"warned: {warning}")
        # A cell may print inf on purpose, and then the page has it too.
        lost, meant = (
            [line for line in lines if NOT_A_NUMBER.search(line)] for lines in (now, was)
        )
        if len(lost) > len(meant):
            wrong += [f"printed inf or nan: {line}" for line in lost]
        for pattern in moves:
            earlier = results(pattern, was).values()
            for line, result in results(pattern, now).items():
                unmatched.discard(pattern)
                if result in earlier:
                    wrong.append(f"did not move: {line}")
        opening = new.source.partition("\n")[0]
        found += [f"The cell that starts {opening!r} {fault}" for fault in dict.fromkeys(wrong)]
    return found + [f"No printed line matches {pattern!r}" for pattern in sorted(unmatched)]


def check(
    page: Path, values: str, moves: list[str], unedited: nbformat.NotebookNode, show: bool = False
) -> list[str]:
    """Run a chapter with an edit and without its checks, and list the faults."""
    cells = edited(page, values)
    try:
        execute(page, cells)
    except CellExecutionError as error:
        return [f"A cell raised an error. {error}"]
    finally:
        for cell in cells if show else []:
            if lines := printed(cell) + stream(cell, "stderr").splitlines():
                print(*lines, "", sep="\n")
    return faults(in_sight(unedited), cells, moves)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page")
    parser.add_argument("--values", help='try these instead, as in "D = 0.2; K = 50"')
    options = parser.parse_args()
    page = chapters.find(options.page)
    values, moves = (options.values, []) if options.values else read(page)
    chapters.run([page], any_package=True)
    if (unedited := chapters.recorded(page, any_package=True)) is None:
        sys.exit(f"{page.name} changed during the run. Try again.")
    if problems := check(page, values, moves, unedited, show=True):
        sys.exit("\n".join(problems))
    print(f"{page.name} follows the edit.")
