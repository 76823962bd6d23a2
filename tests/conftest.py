"""Settings for every test. The kernels that nbval starts inherit the environment set here."""

import functools
import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

os.environ["RAREPATH_PROGRESS"] = "0"
os.environ["RAREPATH_SLIDERS"] = "text"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # As when the snapshots were written.

gc.set_threshold(200_000)  # Looking for garbage among SymPy's many lasting objects is slow.

ROOT = Path(__file__).resolve().parents[1]


@functools.cache
def build_the_book():
    script = ROOT / "book" / "_ext" / "build.py"
    return subprocess.run([sys.executable, script], capture_output=True, text=True)


@pytest.fixture(scope="session")
def site():
    """The book's HTML, which is built only if `make book` has not left it up to date."""
    assert build_the_book().returncode == 0, build_the_book().stderr
    return ROOT / "_build" / "html"


def pytest_itemcollected(item):
    """Whatever needs a browser or the built pages is slow, and so are the problem sets' kernels."""
    needs = getattr(item, "fixturenames", ())
    if "chromium" in needs or "site" in needs or item.path.parent.name == "solutions":
        item.add_marker(pytest.mark.slow)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Start the build first, and then the other files that would wait for it or are long."""
    needing = {item.path for item in items if "site" in getattr(item, "fixturenames", ())}
    snapshots = {item.parent for item in items if item.path.suffix == ".ipynb"}
    for snapshot in snapshots:
        snapshot.prepare = build_the_book if needing else None
    late = needing | {snapshot.path for snapshot in snapshots}
    items.sort(key=lambda item: (item.path.name != "test_site.py", item.path in late))


@pytest.fixture(scope="module")
def chromium():
    """A headless browser."""
    import browser

    if browser.chromium_path() is None:
        stop = pytest.fail if os.environ.get("RAREPATH_REQUIRE_BROWSER") else pytest.skip
        stop("Chromium is missing: install it, or set CHROMIUM to its path.")
    with browser.chromium() as running:
        yield running


@pytest.fixture
def ctrl_c():
    """Let an interrupt through, even in a job that its shell has told to ignore them."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
