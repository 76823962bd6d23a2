"""The chapters as notebooks: finding them, running them and caching what they print and draw."""

import asyncio
import copy
import functools
import gc
import hashlib
import os
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

# jsonschema would spend over two seconds importing this optional checker, which nothing here uses.
sys.modules.setdefault("rfc3987_syntax", None)
# Sphinx and SymPy make millions of lasting objects, and looking among them for garbage is slow.
gc.set_threshold(GARBAGE := 200_000)

import nbformat
import yaml
from jupyter_cache import get_cache
from jupyter_cache.base import CacheBundleIn, JupyterCacheAbstract
from myst_nb.core.read import is_myst_markdown_notebook, read_myst_markdown_notebook
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).resolve().parents[2]
# One run of a chapter serves its page, its notebook, its preview and its snapshot.
CACHE = ROOT / "_build" / "runs"
UNATTENDED = {"RAREPATH_PROGRESS": "0", "RAREPATH_SLIDERS": "frames"}


def pages() -> list[Path]:
    """List the book's pages in reading order."""
    toc = yaml.safe_load((ROOT / "_toc.yml").read_text("utf8"))
    tops = [page for part in toc["parts"] for page in part["chapters"]]
    names = [toc["root"], *(p["file"] for top in tops for p in [top, *top.get("sections", [])])]
    return [ROOT / f"{name}.md" for name in names]


def has_code(page: Path) -> bool:
    return page.exists() and is_myst_markdown_notebook(page.read_text("utf8"))


def is_check(cell: nbformat.NotebookNode) -> bool:
    """Say whether a cell runs in the build and in the tests, but is kept from the reader."""
    return "remove-cell" in cell.metadata.get("tags", [])


def is_folded(cell: nbformat.NotebookNode) -> bool:
    return cell.metadata.get("jupyter", {}).get("source_hidden", False)


def notebooks() -> list[Path]:
    """List the pages that have code to run."""
    return [page for page in pages() if has_code(page)]


def find(name: str) -> Path:
    """Return the page called, for example, "allee" or "book/allee.md"."""
    for folder in (ROOT / "book", ROOT / "book" / "problems", ROOT / "book" / "reference"):
        if (path := folder / f"{Path(name).stem}.md").exists():
            return path
    sys.exit(f"No page is named {name!r}. Choose from: {', '.join(p.stem for p in pages())}.")


def read(page: Path) -> nbformat.NotebookNode:
    """Read a page as a notebook, just as the build does."""
    return copy.deepcopy(_parsed(page, page.read_text("utf8")))


@functools.cache
def _parsed(page: Path, text: str) -> nbformat.NotebookNode:
    return read_myst_markdown_notebook(text, path=page)


def client_for(notebook: nbformat.NotebookNode) -> NotebookClient:
    """Make what runs a notebook, in a quiet kernel that is given no time to tidy up afterwards."""
    options = ["--log-level=ERROR", "--InteractiveShell.colors=nocolor"]
    options.append(f"--IPKernelApp.exec_lines=__import__('gc').set_threshold({GARBAGE})")
    settings = {"timeout": 600, "record_timing": False, "shutdown_kernel": "immediate"}
    return NotebookClient(notebook, extra_arguments=options, **settings)


def execute(page: Path, python: str = "") -> tuple[nbformat.NotebookNode, float]:
    """Run a page in a fresh kernel, and return it with its outputs and the seconds taken.

    On another ``python`` than the build's, it runs as for a reader, with live sliders.
    """
    notebook, began = read(page), time.perf_counter()
    # Idle BLAS threads spin, and would take the core from the chapter that runs alongside.
    variables = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ) | UNATTENDED
    variables.pop("MPLBACKEND", None)
    client = client_for(notebook)
    if python:
        variables["RAREPATH_SLIDERS"] = "live"
        client.km = client.create_kernel_manager()
        client.km.kernel_spec.argv[0] = python
    else:
        folders = [str(Path(__file__).parent), *filter(None, [variables.get("PYTHONPATH")])]
        variables["PYTHONPATH"] = os.pathsep.join(folders)
        client.extra_arguments += [
            "--ext=digests",
            "--IPKernelApp.reraise_ipython_extension_failures=1",
        ]
    asyncio.run(client.async_execute(cwd=page.parent, env=variables))  # This closes its loop.
    for cell in notebook.cells:
        # Sphinx would miss a warning from a cell that the page leaves out.
        if text := "".join(o.text for o in cell.get("outputs", []) if o.get("name") == "stderr"):
            raise CellExecutionError(
                f"This cell:\n{cell.source}\n\nwarned:\n{text}", "stderr", text
            )
    return notebook, time.perf_counter() - began


def digest(files: Iterable[Path]) -> str:
    """Sum up the names and contents of some of the project's files."""
    total = hashlib.sha256()
    for path in sorted(files):
        if path.is_file() and not {"__pycache__", ".ipynb_checkpoints"} & set(path.parts):
            total.update(path.relative_to(ROOT).as_posix().encode() + path.read_bytes())
    return total.hexdigest()


def package_digest() -> str:
    """Sum up what a chapter's results depend on besides its code, which Jupyter Book ignores."""
    tools = [ROOT / "requirements.txt", ROOT / "book" / "_ext" / "digests.py"]
    return digest([*tools, *(ROOT / "src" / "rarepath").rglob("*")])


@functools.cache
def _runs() -> JupyterCacheAbstract:
    """Open the cache once: it never closes its database, and Python 3.13 warns of a lost one."""
    return get_cache(CACHE)


def recorded(page: Path, any_package: bool = False) -> nbformat.NotebookNode | None:
    """Return a page with its outputs, if its present code has been run on the present package."""
    cache, notebook = _runs(), read(page)
    try:
        record = cache.match_cache_notebook(notebook)
    except KeyError:
        return None
    if any_package or record.data.get("package") == package_digest():
        return cache.merge_match_into_notebook(notebook)[1]
    return None


def run(wanted: list[Path], any_package: bool = False) -> None:
    """Run and record each page that needs it, and exit with the tracebacks if any fails."""
    cache, package, failed = _runs(), package_digest(), []
    missing = [page for page in wanted if recorded(page, any_package) is None]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        runs = {pool.submit(execute, page): page for page in missing}
        try:
            for finished in as_completed(runs):
                page = runs[finished]
                try:
                    notebook, seconds = finished.result()
                except CellExecutionError as error:
                    print(f"{page.name} failed. {error}", file=sys.stderr)
                    failed.append(page.name)
                    continue
                data = {"execution_seconds": seconds, "package": package}
                bundle = CacheBundleIn(notebook, str(page), data=data)
                cache.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)
                print(f"Ran {page.name} in {seconds:.0f} s", flush=True)
        finally:
            pool.shutdown(cancel_futures=True)
    if failed:
        sys.exit(f"Failed to run: {', '.join(failed)}")
