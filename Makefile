# Every target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Targets that compile the loops themselves, or need none, skip the build's hook that does.
NO_HOOK := HATCH_BUILD_NO_HOOKS=1
CXX_ENV := PATH="$$PATH:$(abspath $(VENV))/gxx/bin"
TORCH ?= torch==2.13.0
# The tests compare with one class of cofi, whose other parts need gigabytes of packages.
COFI := --no-deps cofi==0.2.12

.PHONY: demo s3-server test lint docs pictures benchmark check-install check-kernels check-gpu check-lowest check-lowest-quick

demo: $(VENV)/.base
	$(BIN)/gpdask demo --overwrite

test: $(VENV)/.test
	$(BIN)/python -m compileall -q gpdask _gpdask_cli
	$(BIN)/python -m gpdask.backend.precompile
	$(CXX_ENV) $(BIN)/python -m pytest -n 2 --dist loadgroup

# The tests of buckets start this server on loopback, and are skipped without it.
s3-server: $(BIN)/minio

$(BIN)/minio: | $(BIN)/python
	micromamba create --quiet --yes --prefix $(abspath $(VENV))/s3 --channel conda-forge minio-server
	ln -s ../s3/bin/minio $@

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site, in build/docs. A warning or a broken link fails it.
docs: $(VENV)/.docs
	rm -rf docs/reference
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs

# Runs the code in the pages, and keeps the pictures that they show. ONLY="kriging" does one page.
pictures: $(VENV)/.test
	$(BIN)/python docs/pages.py $(ONLY)

# ONLY="fit meuse" runs some of them.
benchmark: $(VENV)/.benchmark
	$(BIN)/python -m gpdask.backend.precompile
	$(BIN)/python -m benchmarks $(ONLY)

# Installs the last commit from a wheel and from a git URL, and runs the demo elsewhere.
check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

# Compiles the CUDA kernels for real cards, and runs them on the CPU, also under the sanitizers.
check-kernels: $(VENV)/.kernels
	$(CXX_ENV) $(BIN)/python -m tests.backend.compile_kernels
	$(CXX_ENV) GPDASK_CHECK_KERNELS=1 $(BIN)/python -m pytest -n 2 tests/backend/test_kernels.py

# NVRTC, which is what CuPy compiles with, and g++ from conda-forge if the system has none.
$(VENV)/.kernels: $(VENV)/.test
	$(BIN)/python -m pip install --quiet "cuda-bindings==13.*" "nvidia-cuda-nvrtc==13.*"
	command -v g++ || micromamba create --quiet --yes --prefix $(abspath $(VENV))/gxx \
		--channel conda-forge gxx
	touch $@

# The suite beside the real CuPy and dask-cuda (3 GB), on the Dask that they pin. It needs no GPU,
# and where there is one it runs the tests marked gpu too. EXTRA=gpu-cu12 is for CUDA 12.
EXTRA ?= gpu
check-gpu:
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet $(TORCH) --editable ".[test,$(EXTRA)]"
	.venv-gpu/bin/python -m pip install --quiet $(COFI)
	CUDA_VISIBLE_DEVICES= .venv-gpu/bin/python -m pytest -n 2 --dist loadgroup -m "not gpu"
	.venv-gpu/bin/python -m pytest -m gpu

# The suite with each dependency but PyTorch at the lowest version that pyproject.toml allows.
LOWEST := .venv-lowest
check-lowest: $(LOWEST)/.base
	$(LOWEST)/bin/python -m pip install --quiet $(TORCH)
	$(UV) pip install --python $(LOWEST) --constraint $(LOWEST)/pins.txt --editable ".[test]"
	$(UV) pip install --python $(LOWEST) $(COFI)
	$(LOWEST)/bin/python -m pytest -n 2 --dist loadgroup

# The part of it that versions break most often.
check-lowest-quick: $(LOWEST)/.base
	$(LOWEST)/bin/python -m pytest -k "not other_processes" tests/selection/test_validation.py \
		tests/io/test_round_trips.py tests/io/test_tables.py

UV := $(LOWEST)/bin/uv --quiet
$(LOWEST)/.base: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(UV) pip compile --python $(LOWEST) --resolution lowest-direct --extra gis --extra las --extra s3 \
		--output-file $(LOWEST)/pins.txt pyproject.toml
	$(NO_HOOK) $(UV) pip install --python $(LOWEST) --requirement $(LOWEST)/pins.txt --editable . \
		geopandas hypothesis openpyxl pytest
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(NO_HOOK) $(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.test $(VENV)/.benchmark: pyproject.toml | $(BIN)/python
	$(NO_HOOK) $(BIN)/python -m pip install --quiet $(TORCH) --editable ".[$(subst .,,$(notdir $@))]"
	$(BIN)/python -m pip install --quiet $(COFI)
	touch $@
