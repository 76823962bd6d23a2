"""The examples in the README and on the performance page run as printed."""

import re
import subprocess
import sys

import chapters
import pytest


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (chapters.ROOT / page).read_text("utf8"), re.S)[1]


def output_of(code, folder):
    (folder / "example.py").write_text(code, "utf8")
    return subprocess.check_output([sys.executable, "example.py"], cwd=folder, encoding="utf8")


def test_the_readmes_example_prints_what_the_readme_says(tmp_path):
    assert output_of(block("README.md", "python"), tmp_path) == block("README.md", "text")


@pytest.mark.slow
def test_the_cluster_example_agrees_with_a_local_run(tmp_path):
    pytest.importorskip("distributed")
    assert output_of(block("book/reference/performance.md", "python"), tmp_path) == "True\n"


def test_the_readmes_links_lead_to_files():
    links = re.findall(r"\]\((?!https:)([^)]+)\)", (chapters.ROOT / "README.md").read_text("utf8"))
    assert links
    assert [link for link in links if not (chapters.ROOT / link).is_file()] == []
