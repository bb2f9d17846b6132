# Each target does its own set-up. PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXTRAS := heic,raw,slurm,dashboard,notify

# uv is faster, and pip knows the mirrors that a machine is set up with.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python $(1) || $(BIN)/python -m pip install --quiet $(1)

# uv leaves Python to compile each module at its first import, which must then be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs bench models piq clean

demo: $(VENV)/.product
	$(BIN)/iqa-dask demo

test: $(VENV)/.tests
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual's tables of columns, statuses and findings come from their declarations.
docs: $(VENV)/.product
	$(BIN)/python -m recipes.manual_tables

bench: $(VENV)/.peers
	$(BIN)/python -m benchmarks $(ARGS)

# IQA_DASK_DATA names the folder of rated images. The last step needs Chromium too.
models: $(VENV)/.tests
	for job in jobs/models/*.toml; do $(BIN)/iqa-dask run $$job || exit; done
	$(BIN)/python -m recipes.photo_head

# Also after editing a kernel that others inline: Numba's cache sees only the file of each kernel itself.
clean:
	find iqa_dask tests benchmarks recipes -name __pycache__ -prune -exec rm -r {} +
	rm -rf iqa-demo build dist

$(BIN)/uv:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed; set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade 'pip>=25.1' uv

$(VENV)/.product: pyproject.toml | $(BIN)/uv
	$(call install,--editable .)
	touch $@

$(VENV)/.tests: $(VENV)/.product
	$(call install,--editable '.[$(EXTRAS)]' --group test --group lint)
	touch $@

# For the tests of other libraries' metrics, and for benchmarks. These need few of the packages that pyiqa asks for.
piq: $(VENV)/.piq

$(VENV)/.piq: $(VENV)/.tests
	$(BIN)/python -m pip install --quiet --no-compile 'torch==2.13.0'
	$(call install,--no-deps piq==0.8.0 pyiqa==0.1.16 torchvision==0.28.0 timm einops addict future safetensors)
	touch $@

$(VENV)/.peers: $(VENV)/.piq
	$(call install,--group bench)
	$(call install,--no-deps imagededup==0.3.3.post2 pywavelets)
	touch $@
