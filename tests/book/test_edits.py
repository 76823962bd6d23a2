"""Each chapter with its parameters changed, as a reader would change them."""

import chapters
import edits
import pytest

pytestmark = pytest.mark.slow

EDITED = [page for page in chapters.notebooks() if (edits.FOLDER / f"{page.stem}.toml").exists()]
HEAD = """---
jupytext: {text_representation: {extension: .md, format_name: myst}}
kernelspec: {display_name: Python 3, language: python, name: python3}
---
"""
PARAMETERS = ":tags: [parameters]\n# Parameters\nD = 1"
CHECKS = ":tags: [remove-cell]\n# Checks\nassert D == 1"


@pytest.mark.parametrize("page", EDITED, ids=lambda page: page.stem)
def test_a_chapter_follows_its_parameters(page):
    chapters.run([page])
    found = edits.check(page, *edits.read(page), chapters.recorded(page))
    assert not found, "\n".join(found)


def write(folder, *cells):
    page = folder / "toy.md"
    page.write_text(HEAD + "".join(f"\n```{{code-cell}} ipython3\n{c}\n```\n" for c in cells))
    return page


def faults(folder, cells, moves):
    page = write(folder, PARAMETERS, CHECKS, *cells)
    return edits.check(page, "D = 2", moves, chapters.execute(page)[0])


def test_each_kind_of_fault_is_caught_and_a_sound_cell_is_not(tmp_path):
    sound = [
        "print('time', 1 / D)",
        "print('for D =', D, 'time', 3 / D)",
        "print('horizons', D, float('inf'))",
        "import warnings\nimport rarepath as rp\n"
        "if D > 1:\n    warnings.warn('Take more paths.', rp.AccuracyWarning)",
    ]
    faulty = {
        "# overflow\nimport numpy as np\nx = np.exp(500.0 * D)": "warned: ",
        "# infinite\nprint(1e308 * D)": "printed inf or nan: inf",
        "# undefined\n0 * (1e308 * D)": "printed inf or nan: nan",
        "# typed in\nprint('time', 1.0)": "did not move: time 1.0",
        "# mislabelled\nprint('for D =', D, 'time', 1.0)": "did not move: for D = 2 time 1.0",
        "# unmoved row\nprint(4, 'times')": "did not move: 4 times",
    }
    *found, last = faults(tmp_path, [*sound, *faulty], ["time", "lifetime"])
    for fault, (cell, words) in zip(found, faulty.items(), strict=True):
        assert f"{cell.splitlines()[0]!r} {words}" in fault
    assert last == "No printed line matches 'lifetime'"


def test_a_traceback_is_caught(tmp_path):
    (fault,) = faults(tmp_path, ["x = 1 / (2 - D)"], [])
    assert "ZeroDivisionError" in fault


def test_the_lines_under_a_slider_are_compared(tmp_path):
    slider = (
        "import matplotlib.pyplot as plt\nfrom rarepath.display import sweep\n"
        "def draw(k):\n    plt.figure(figsize=(1, 1))\n    print('height', D**k)\n"
        "sweep(draw, k=[0, 1])"
    )
    (fault,) = faults(tmp_path, [slider], ["height"])
    assert fault.endswith("did not move: k = 0: height 1")


def test_each_value_goes_to_the_parameters_cell_that_sets_it(tmp_path):
    page = write(tmp_path, PARAMETERS, "n = 3", PARAMETERS.replace("D = 1", "K = 10"))
    ends = [cell.source.splitlines()[-1] for cell in edits.edited(page, "K = 20\nD = 2")]
    assert ends == ["D = 2", "n = 3", "K = 20"]
    with pytest.raises(ValueError, match="takes 'n = 4'"):
        edits.edited(page, "n = 4")
