"""The settings that the build works out for itself."""

import contextlib
import importlib.metadata
import os
import re
import runpy
import subprocess
import sys

import browser
import chapters
import pytest
import yaml
from hosting import Repository, repository
from packaging.specifiers import SpecifierSet

import rarepath


@pytest.fixture
def clone(tmp_path, monkeypatch):
    monkeypatch.delenv("RAREPATH_REPOSITORY", raising=False)
    monkeypatch.delenv("RAREPATH_BRANCH", raising=False)
    subprocess.run(["git", "init", "--quiet", "--initial-branch=trunk", tmp_path], check=True)
    return tmp_path


@pytest.mark.parametrize(
    ("remote", "url"),
    [
        ("git@github.com:owner/name.git", "https://github.com/owner/name"),
        ("https://user:password@github.com/owner/name", "https://github.com/owner/name"),
        ("ssh://git@gitlab.com/owner/na.me.git", "https://gitlab.com/owner/na.me"),
        ("/srv/github.com/owner/name", None),
        ("https://example.org/owner/name", None),
    ],
)
def test_the_address_comes_from_a_public_remote(clone, remote, url):
    subprocess.run(["git", "remote", "add", "origin", remote], cwd=clone, check=True)
    assert repository(clone) == (url and (url, "trunk"))


def test_the_address_may_be_given(clone, monkeypatch):
    assert repository(clone) is None
    monkeypatch.setenv("RAREPATH_REPOSITORY", "https://github.com/owner/name/")
    assert repository(clone) == ("https://github.com/owner/name", "trunk")
    monkeypatch.setenv("RAREPATH_REPOSITORY", "https://user:password@example.org/name.git")
    assert repository(clone).for_pip == "git+https://example.org/name.git@trunk"
    monkeypatch.setenv("RAREPATH_REPOSITORY", "owner/name")
    with pytest.raises(ValueError, match="RAREPATH_REPOSITORY"):
        repository(clone)


def test_each_host_gets_the_buttons_that_can_open_it():
    binder, notebook = "https://mybinder.org/v2", "urlpath=lab/tree/notebooks/allee.ipynb"
    assert Repository("https://github.com/o/n", "a/b").launchers("allee") == {
        "Binder": f"{binder}/gh/o/n/a%2Fb?{notebook}",
        "Colab": "https://colab.research.google.com/github/o/n/blob/reader-notebooks/allee.ipynb",
    }
    assert Repository("https://gitlab.com/o/n", "main").launchers("allee") == {
        "Binder": f"{binder}/gl/o%2Fn/main?{notebook}"
    }
    assert Repository("file:///home/o/n", "main").launchers("allee") == {}


def test_a_page_built_with_a_repository_has_launch_buttons_that_open(chromium, tmp_path):
    code = "import sys, pathlib, preview; folder = pathlib.Path(sys.argv[1])\n"
    code += (
        "sys.exit('\\n'.join(preview.build(preview.chapters.find('index'), folder, True)[1]) or 0)"
    )
    settings = {"RAREPATH_REPOSITORY": "https://github.com/o/n", "RAREPATH_BRANCH": "trunk"}
    command = [sys.executable, "-c", code, tmp_path]
    subprocess.run(command, cwd=chapters.ROOT / "book/_ext", env=os.environ | settings, check=True)
    site, tab = tmp_path / "source/_build/html", chromium.new_page(viewport=browser.DESKTOP)
    browser.load(tab, (site / "book/index.html").as_uri())
    tab.locator(".dropdown-launch-buttons > button").click()
    buttons = tab.locator(".dropdown-launch-buttons a:visible").all()
    assert {button.inner_text().strip(): button.get_attribute("href") for button in buttons} == {
        "Binder": "https://mybinder.org/v2/gh/o/n/trunk?urlpath=lab/tree/notebooks/index.ipynb",
        "Colab": "https://colab.research.google.com/github/o/n/blob/reader-notebooks/index.ipynb",
    }
    assert all(button.locator("img").evaluate("logo => logo.naturalWidth") for button in buttons)
    assert tab.locator("a.btn-source-repository-button[href='https://github.com/o/n']").count() == 1
    notebook = (site / "_sources/book/index.ipynb").read_text("utf8")
    assert "git+https://github.com/o/n@trunk" in notebook


def test_a_change_to_the_package_or_its_pins_outdates_the_execution_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(chapters, "ROOT", tmp_path)
    (tmp_path / "src/rarepath/__pycache__").mkdir(parents=True)

    def digest_after_writing(name, text):
        (tmp_path / name).write_text(text)
        return chapters.package_digest()

    digests = [
        digest_after_writing("src/rarepath/solver.py", "c = 1.00"),
        digest_after_writing("src/rarepath/solver.py", "c = 1.01"),
        digest_after_writing("requirements.txt", "numpy==2"),
    ]
    assert len(set(digests)) == 3
    assert digest_after_writing("src/rarepath/__pycache__/solver.pyc", "") == digests[-1]


def test_the_citation_has_the_packages_version():
    citation = yaml.safe_load((chapters.ROOT / "CITATION.cff").read_text("utf8"))
    assert citation["version"] == rarepath.__version__ == importlib.metadata.version("rarepath")


def test_an_unsupported_python_gets_one_sentence():
    script = runpy.run_path(str(chapters.ROOT / ".ci/environment.py"))
    assert script["refusal"]("3.13") is None
    assert script["refusal"]("3.11", has_pip=False).endswith("install python3-venv.")
    assert script["refusal"]("3.10").startswith(
        "The book needs Python 3.11 to 3.13, and this is 3.10"
    )


def test_every_pin_installs_on_debian_12s_python():
    for pin in re.findall(
        r"^([\w-]+)\S*==", (chapters.ROOT / "requirements.txt").read_text(), re.M
    ):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # of another system
            assert "3.11.2" in SpecifierSet(
                importlib.metadata.metadata(pin).get("Requires-Python", "")
            ), pin
