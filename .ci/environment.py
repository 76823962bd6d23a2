"""Make a virtual environment: the project's own, or one with the versions that a reader may have.

    python .ci/environment.py          .venv, still empty
    python .ci/environment.py colab    .venv-colab, with Colab's Python and libraries
    python .ci/environment.py oldest   .venv-oldest, with the lowest versions that we allow

The first form is run by whatever Python the reader has, so this file must run on any Python 3.
"""

import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec

ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
SUPPORTED = ("3.11", "3.12", "3.13")  # those on which every pin of requirements.txt installs
TEST_TOOLS = ("hypothesis", "nbval", "pytest", "pytest-xdist")


def read(name):
    with open(os.path.join(ROOT, name), encoding="utf8") as file:
        return file.read()


def refusal(version, has_pip=True):
    """Why a Python such as "3.10" will not do, or None if it will."""
    if version in SUPPORTED and not has_pip:
        return "This Python cannot make an environment: on Debian or Ubuntu, install python3-venv."
    if version in SUPPORTED:
        return None
    return (
        "The book needs Python " + SUPPORTED[0] + " to " + SUPPORTED[-1] + ", and this is "
        + version + ": install one of those, and run make with SYSTEM_PYTHON set to it."
    )  # fmt: skip


def interpreter(version):
    """A Python of this version: on the PATH, among pyenv's, or else from conda-forge."""
    name, local = "python" + version, os.path.join(ROOT, ".venv-python" + version)
    variables = dict(os.environ, PYENV_VERSION=version)
    for command in filter(shutil.which, (name, os.path.join(local, "bin", name))):
        ask = [command, "-c", "import ensurepip, sys; print(sys.executable)"]
        found = subprocess.run(ask, env=variables, capture_output=True, text=True)
        if not found.returncode:
            return found.stdout.strip()
    for conda in filter(shutil.which, ("micromamba", "mamba", "conda")):
        create = ["create", "-qy", "-p", local, "-c", "conda-forge", "python=" + version]
        subprocess.check_call([conda, *create])
        return os.path.join(local, "bin", name)
    sys.exit("This needs " + name + " on the PATH, or micromamba to install it.")


def oldest():
    """The lower bound of each of the package's requirements, but for the cluster's."""
    import tomllib

    project = tomllib.loads(read("pyproject.toml"))["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["display"]
    return [re.sub(">=([^,]+).*", r"==\1", requirement) for requirement in wanted]


def create(kind):
    version, libraries = {
        "colab": ("3.13", ["--requirement", os.path.join(ROOT, ".ci", "colab.txt")]),
        "oldest": (SUPPORTED[0], oldest()),
    }[kind]
    folder = os.path.join(ROOT, ".venv-" + kind)
    subprocess.check_call([interpreter(version), "-m", "venv", "--clear", folder])
    pins = [pin for pin in read("requirements.txt").split() if pin.split("==")[0] in TEST_TOOLS]
    pip = [os.path.join(folder, "bin", "python"), "-m", "pip", "install", "--quiet", "--no-compile"]
    subprocess.check_call([*pip, *libraries, *pins, "pandas", "setuptools>=77"])
    open(os.path.join(folder, "installed"), "w").close()


if __name__ == "__main__":
    if sys.argv[1:]:
        create(sys.argv[1])
    else:
        command = [sys.executable, "-m", "venv", os.path.join(ROOT, ".venv")]
        version = ".".join(map(str, sys.version_info[:2]))
        sys.exit(refusal(version, bool(find_spec("ensurepip"))) or subprocess.call(command))
