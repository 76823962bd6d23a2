"""The readers' notebooks: their text, their first cell, and the downloads."""

import ast
import inspect
import os
import re
import shutil
import site as python_site
import subprocess
import sys
import venv
import zipfile
from pathlib import Path
from urllib.parse import unquote

import chapters
import labels
import nbformat
import notebooks
import plain
import pytest
from bs4 import BeautifulSoup

import rarepath.systems

each_chapter = pytest.mark.parametrize("page", chapters.notebooks(), ids=lambda page: page.stem)
FIRST = chapters.find("two-kinds-of-noise")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """What `make lab` writes."""
    notebooks.write(folder := tmp_path_factory.mktemp("notebooks"))
    return folder


def read(path):
    return nbformat.read(path, as_version=4)


def prose(notebook):
    text = "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    return "".join(block.body for block in labels.blocks(text) if block.kind != "literal")


def download(site, page):
    return read(site / "_sources" / "book" / f"{page.stem}.ipynb")


def edition(monkeypatch, repository="", site=""):
    monkeypatch.setattr(notebooks.hosting, "repository", lambda root: None)
    monkeypatch.setenv("RAREPATH_SITE", site)
    made = notebooks.Edition(in_checkout=False)
    made.repository = repository and notebooks.hosting.Repository(repository, "main")
    return made


@each_chapter
def test_a_notebook_is_plain_markdown_with_all_of_the_code_but_the_checks(folder, page):
    nbformat.validate(notebook := read(folder / f"{page.stem}.ipynb"))
    myst = r"\{[a-z:]+\}`|^ *(?:```+|:::+)\{|^\([\w-]+\)=|^:[a-z]+:|\$\$ \(|\]\([^)]*\.md\b"
    for cell in notebook.cells:
        assert cell.cell_type == "code" or not re.findall(myst, cell.source, re.M), cell.source
    code = [cell.source for cell in notebook.cells[1:] if cell.cell_type == "code"]
    assert code == [cell.source for cell in labels.cells(page) if cell.cell_type == "code"]
    before, _, after = "\n".join(c.source for c in notebook.cells).partition("\n## Solutions\n")
    assert "\n# Solution" not in before
    assert after.count("### Solution to Exercise") == before.count("\n**Exercise ")


@pytest.mark.parametrize("page", chapters.pages(), ids=lambda page: page.stem)
def test_a_notebooks_links_lead_somewhere(folder, page):
    own, dead = folder / f"{page.stem}.ipynb", []
    for link in re.findall(r"\]\((?!https?:)([^)\s]*)\)", labels.CODE.sub("", prose(read(own)))):
        name, _, heading = unquote(link).partition("#")
        if name.startswith("../_build"):  # The tests of the live pictures follow these.
            continue
        path = chapters.ROOT / name[3:] if name.startswith("../") else folder / (name or own.name)
        if not (link and path.is_file()):
            dead.append(link)
        elif path.suffix == ".ipynb" and heading:
            dead += [link] * (heading not in [f"cell-id={cell.id}" for cell in read(path).cells])
    assert dead == []


def test_a_downloads_links_lead_to_headings(monkeypatch):
    book = edition(monkeypatch)
    texts = {f"{page.stem}.ipynb": prose(book.notebook(page)) for page in chapters.pages()}
    headings = {
        f"{name}#{words.replace(' ', '-')}"
        for name, text in texts.items()
        for words in re.findall(r"^#+ (.*)", re.sub("[`*]", "", text), re.M)
    }
    links = {
        f"{other or name}#{unquote(heading)}"
        for name, text in texts.items()
        for other, heading in re.findall(r"\]\(([\w.-]*)#([^)\s]+)\)", labels.CODE.sub("", text))
    }
    assert links and links - headings == set()


def test_a_source_link_leads_to_the_line_of_its_definition(monkeypatch):
    link, line = "rarepath/systems.py#allee", inspect.getsourcelines(rarepath.systems.allee)[1]
    in_lab = notebooks.Edition(in_checkout=True).source_address(link)
    assert in_lab == f"../src/rarepath/systems.py#line={line - 1}"
    on_github = edition(monkeypatch, "https://github.com/o/n").source_address(link)
    assert on_github == f"https://github.com/o/n/blob/main/src/rarepath/systems.py#L{line}"


@pytest.mark.parametrize(
    ("myst", "markdown"),
    [
        ("{cite:t}`kramers1940`", r"\[Kramers \(1940\)\]\(\S+\)"),
        ("{cite:p}`brehier2016,ascher1995`", r"\(\[Bréhier et al., 2016\]\S+; \[Ascher et .*\)\)"),
        ("`{eq}` and $[a](b)$", r"`\{eq\}` and \$\[a\]\(b\)\$"),
        (
            "```{margin}\nA $x +\ny$.\n\n$$\nz\n$$\n```",
            r"> \*\*Note\*\*\n> \n> A \$x \+ y\$.\n> \n> \$\$ z \$\$",
        ),
        ("[`f`](../src/rarepath/systems.py#f)", r"`f` \(in `rarepath/systems.py`\)"),
    ],
)
def test_myst_is_spelt_out(monkeypatch, myst, markdown):
    book = edition(monkeypatch)
    text = plain.Converter(FIRST, book.targets, book.references, book.address, book.source_address)
    assert re.fullmatch(markdown, text.convert(myst))
    for unknown in ("{glue}`x`", "```{raw} html\nx\n```", "{eq}`nowhere`", "{cite:p}`nobody`"):
        with pytest.raises(plain.NotPlain, match=FIRST.name):
            text.convert(unknown)


def test_a_published_notebook_links_to_the_pages(site, monkeypatch):
    book = edition(monkeypatch, site="https://example.org/book/")
    text = "".join(prose(book.notebook(page)) for page in chapters.pages())
    assert ".ipynb" not in "".join(re.findall(r"\]\([^)]*\)", text))
    links = re.findall(r"\]\(https://example.org/book/([^)#]*)#?([^)]*)\)", text)
    assert any(name.startswith("_modules") for name, _ in links)
    for name, anchor in set(links):
        assert (f'id="{anchor}"' if anchor else "") in (site / name).read_text("utf8"), name


def test_a_readers_edits_are_kept_and_an_unedited_notebook_is_renewed(
    tmp_path, monkeypatch, capsys
):
    targets, two = labels.all_targets(), chapters.notebooks()[:2]
    monkeypatch.setattr(labels, "all_targets", lambda: targets)
    monkeypatch.setattr(chapters, "pages", lambda: two)
    notebooks.write(tmp_path)
    edited, untouched = sorted(tmp_path.iterdir())
    mine = read(edited)
    mine.cells[-1].source += "\nMy note."
    nbformat.write(mine, edited)
    monkeypatch.setattr(notebooks, "SET_UP", "# A later version")
    notebooks.write(tmp_path)
    assert read(edited) == mine
    assert f"Kept your edits to {edited}" in capsys.readouterr().out
    assert read(untouched).cells[0].source == "# A later version"


@each_chapter
def test_a_download_has_the_pages_numbers_and_figures(site, page):
    html = site / page.relative_to(chapters.ROOT).with_suffix(".html")
    text = html.read_text("utf8").partition("<article")[2].partition("</article>")[0]
    article = BeautifulSoup(f"<article{text}</article>", "html.parser").article
    nbformat.validate(notebook := download(site, page))
    on_page = {tag.text.strip("() #\n") for tag in article.select(".eqno, .caption-number")}
    pattern = r"\\tag\{(.*?)\}|^\*\*((?:Fig\.|Exercise) \w+(?:\.\d+)?)"
    assert {"".join(m) for m in re.findall(pattern, prose(notebook), re.M)} == on_page
    for label, target in labels.targets(page, labels.chapter_numbers().get(page, "")).items():
        tag = article.find(id=f"equation-{label}" if target.kind == "equation" else label)
        if tag and target.kind in ("equation", "figure", "exercise"):
            number = tag.select_one(".eqno, .caption-number").text
            assert number.strip("() #\n").split()[-1] == target.number, label
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pictures = [output for output in outputs if "image/png" in output.get("data", {})]
    assert len(pictures) == len(article.select(".sweep, img:not(.sweep img)"))


def test_the_epidemic_refuses_a_lattice_whose_solver_could_not_be_interrupted():
    cells = labels.cells(chapters.find("epidemic"))
    code = next(cell.source for cell in cells if "def lattice_lifetime" in cell.source)
    names = {}
    exec(ast.unparse(ast.parse(code).body[0]), names)
    with pytest.raises(ValueError, match="mean_exit_time"):
        names["lattice_lifetime"](400)


def test_the_archive_holds_every_page(site):
    with zipfile.ZipFile(site / "_sources" / "notebooks.zip") as archive:
        names = {Path(name).name for name in archive.namelist()}
    assert names == {"notebooks", *(f"{page.stem}.ipynb" for page in chapters.pages())}


def git(folder, *arguments):
    author = ["-c", "user.name=test", "-c", "user.email=test@invalid", "-c", "commit.gpgsign=false"]
    return subprocess.check_output(["git", *author, *arguments], cwd=folder, text=True)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A git repository of the package as it now stands."""
    clone = tmp_path_factory.mktemp("clone")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(chapters.ROOT / name, clone)
    shutil.copytree(chapters.ROOT / "src", clone / "src")
    git(clone, "init", "--quiet", "--initial-branch=main")
    git(clone, "add", "--all")
    git(clone, "commit", "--quiet", "--message=Package")
    return clone


@pytest.mark.slow
def test_a_download_installs_the_package_and_runs_away_from_the_book(clone, tmp_path, monkeypatch):
    """With RAREPATH_TEST_ONLINE set, the environment holds only Jupyter, and pip fetches the rest.

    Otherwise it borrows every library but rarepath from this one, and pip may use no index.
    """
    online = os.environ.get("RAREPATH_TEST_ONLINE")
    venv.create(tmp_path / "env", with_pip=bool(online))
    python = tmp_path / "env" / Path(sys.executable).parent.name / Path(sys.executable).name
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("RAREPATH", "PYTHON"))}
    variables["PATH"] = f"{python.parent}{os.pathsep}{variables['PATH']}"
    if online:
        subprocess.run([python, "-m", "pip", "install", "-q", "nbclient", "ipykernel"], check=True)
    else:
        libraries = Path(python_site.getsitepackages([str(tmp_path / "env")])[-1])
        (libraries / "borrowed.pth").write_text("\n".join(python_site.getsitepackages()))
        variables |= {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}  # Here 0 turns it off.

    def run(notebook):
        nbformat.write(notebook, path := tmp_path / "download.ipynb")
        code = "from nbclient.cli import main; main()"
        command = [python, "-c", code, "--inplace", path]
        done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)
        return done, read(path)

    page = chapters.find("optimal-paths")
    (tmp_path / "rarepath").mkdir()  # A folder of that name is not the package.
    done, _ = run(edition(monkeypatch).notebook(page))
    assert done.returncode != 0
    assert (
        "rarepath is not installed. Get a copy" in done.stderr[-300:]
    )  # The error, not its source.

    done, notebook = run(edition(monkeypatch, clone.as_uri()).notebook(page))
    assert done.returncode == 0, done.stderr
    assert f"git+{clone.as_uri()}@main" in notebook.cells[0].outputs[0].text
    assert list((tmp_path / "env").rglob("site-packages/rarepath/__init__.py"))
    kinds = {k for c in notebook.cells for o in c.get("outputs", []) for k in o.get("data", {})}
    assert kinds >= {"image/png", "application/vnd.jupyter.widget-view+json"}


def test_publishing_fills_the_branch_that_colab_reads(clone, folder, tmp_path):
    git(tmp_path, "init", "--quiet", "--bare")
    git(clone, "remote", "add", "origin", tmp_path)
    subprocess.run(["bash", chapters.ROOT / ".ci/push-notebooks", folder], cwd=clone, check=True)
    address = notebooks.hosting.Repository("https://github.com/o/n", "main").launchers(FIRST.stem)
    branch, name = address["Colab"].split("/blob/")[1].split("/")
    assert git(tmp_path, "show", f"{branch}:{name}") == (folder / name).read_text("utf8")
    assert git(clone, "status", "--porcelain") == ""
