# Each recipe is one Python command, so that it can also be typed where there is no make.
# PYTHON is the project's own interpreter, and SYSTEM_PYTHON the one that creates it.
ifeq ($(OS),Windows_NT)
SYSTEM_PYTHON ?= py -3
PYTHON := .venv/Scripts/python.exe
else
# The first of these that runs. The environment's script refuses one that the pins do not suit.
SYSTEM_PYTHON ?= $(shell for p in python3.11 python3.12 python3.13; do \
	$$p -c "" 2>/dev/null && echo $$p && exit; done; echo python3)
PYTHON := .venv/bin/python
endif
READY := .venv/installed
# With no index to turn to, pip fails if the package asks for other versions than those installed.
ADD_THE_PACKAGE := -m pip install --quiet --no-index --no-build-isolation --editable .
PACKAGE_TESTS := -m pytest -n logical -q --ignore tests/book --ignore tests/notebooks --ignore tests/solutions

.PHONY: book test test-slow test-colab test-oldest lab lint preview snapshots bench clean

book: $(READY)  ## Run every chapter and build the HTML into _build/html
	$(PYTHON) book/_ext/build.py

test: $(READY)  ## Run the package's tests, the docstrings' examples and nbval
	$(PYTHON) -m pytest -n logical -m "not slow" $(ARGS)

# Three processes, even on two cores, since these tests often wait for a browser or a kernel.
test-slow: $(READY)  ## Run the rest: of the built pages, of installing, and of hard questions
	$(PYTHON) -m pytest -n 3 -m slow $(ARGS)

test-colab: $(READY) .venv-colab/installed  ## Run the package's tests and every chapter on Colab's versions
	.venv-colab/bin/python $(ADD_THE_PACKAGE)
	.venv-colab/bin/python $(PACKAGE_TESTS) -m "not slow"
	$(PYTHON) book/_ext/elsewhere.py .venv-colab/bin/python

test-oldest: .venv-oldest/installed  ## Run the package's tests on the lowest versions that it allows
	.venv-oldest/bin/python $(ADD_THE_PACKAGE)
	.venv-oldest/bin/python $(PACKAGE_TESTS) -m "not slow"

lab: $(READY)  ## Write the readers' notebooks into notebooks/, and open them
	$(PYTHON) book/_ext/lab.py $(ARGS)

lint: $(READY)  ## Check style and types
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	$(dir $(PYTHON))lint-imports --no-cache --no-logo
	$(PYTHON) -m deno lint

preview: | $(PYTHON)  ## Build one page: CHAPTER=allee [SHOTS="desktop dark phone"] [REUSE=1]
	$(PYTHON) book/_ext/preview.py $(CHAPTER) --shots $(SHOTS) $(if $(REUSE),--reuse)

snapshots: | $(PYTHON)  ## Record what the chapters print, for nbval: [CHAPTER=allee]
	$(PYTHON) book/_ext/snapshots.py $(CHAPTER)

bench: $(READY)  ## Time the package beside its peers
	$(PYTHON) benchmarks/run.py $(ARGS)

clean:  ## Remove everything built, but keep the environment and the notebooks
	$(SYSTEM_PYTHON) -c "import shutil; shutil.rmtree('_build', ignore_errors=True)"

$(READY): requirements.txt pyproject.toml | $(PYTHON)
	$(PYTHON) -m pip install --quiet --requirement requirements.txt
	$(PYTHON) -c "import pathlib; pathlib.Path('$@').touch()"

.venv-%/installed: requirements.txt pyproject.toml .ci/colab.txt .ci/environment.py | $(PYTHON)
	$(PYTHON) .ci/environment.py $*

$(PYTHON):
	@$(SYSTEM_PYTHON) .ci/environment.py
