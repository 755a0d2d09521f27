PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
UV := $(BIN)/uv pip install --quiet --no-cache --constraint constraints.txt --python $(BIN)/python
NATIVE_SOURCES := $(shell find csrc -type f)
KERNELS := $(VENV)/kernels
SANITIZERS := tests/ops/test_cuda_sanitizers.py

# A distribution's Python is built with optimisations that pyenv leaves out, and is a fifth quicker.
# It serves if it has the version of python3 and all its parts, unless PYTHON is given.
ifeq ($(origin PYTHON),file)
SYSTEM_PYTHON = $(shell name=python$$($(PYTHON) -V | cut -d' ' -f2 | cut -d. -f1,2); \
	test -e /usr/include/$$name/Python.h && /usr/bin/$$name -c 'import ensurepip' 2>/dev/null \
	&& echo /usr/bin/$$name)
endif

# Compiling modules as they are first imported takes a fraction of the time for all of them.
# These are imported once in the install, or each worker of the first tests would compile them.
unexport PYTHONDONTWRITEBYTECODE
SLOW_IMPORTS := lightning, transformers.trainer, sklearn.cluster, matplotlib.pyplot, polars

.PHONY: demo test sanitize lint docs bench gpu-report install packages clean

demo: $(VENV)/installed-core
	$(BIN)/python examples/demo.py

# A thread that spins while it waits would take the other worker's core. With a heap of huge pages
# that is kept, a fork copies fewer tables, and a large tensor meets fewer page faults.
MALLOC := hugetlb=1 mmap_threshold=33554432 trim_threshold=268435456 top_pad=67108864
test: export GLIBC_TUNABLES := $(shell printf glibc.malloc.%s: $(MALLOC))
test: install
	OMP_WAIT_POLICY=PASSIVE $(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal \
		--ignore $(SANITIZERS)

sanitize: install
	$(BIN)/python -m pytest -q $(SANITIZERS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/python -m zensical build --clean --strict

bench: install
	$(PIP) torch-fps torch-quickfps fpsample apricot-select scikit-learn faiss-cpu
	$(BIN)/python -m benchmarks $(PARTS)

# With the torch that $(PYTHON) has, and without a network.
gpu-report:
	$(PYTHON) -m benchmarks.gpu_report

install: $(VENV)/installed

$(VENV)/installed: EXTRAS := [dev]

# The packages download while the kernels compile, so pip's own build of those is turned off.
$(VENV)/installed $(VENV)/installed-core: pyproject.toml setup.py constraints.txt \
		$(NATIVE_SOURCES) | $(BIN)/python
	$(PIP) "setuptools>=77"
	$(MAKE) --jobs 2 packages $(KERNELS)/built EXTRAS='$(EXTRAS)'
	cp $(KERNELS)/torch_hypcore/ops/lib/* torch_hypcore/ops/lib
	touch $(VENV)/installed-core $@

# uv is several times as quick as pip, but does not read pip's settings. So pip chooses the build of
# torch, and takes over if uv fails.
packages: export CXX := false
packages: export HYPCORE_CUDA := 0
packages:
	$(PIP) --no-deps torch uv
	$(UV) --editable ".$(EXTRAS)" || $(PIP) --editable ".$(EXTRAS)"
	$(if $(EXTRAS),$(BIN)/python -c 'import $(SLOW_IMPORTS)')

$(KERNELS)/built: setup.py $(NATIVE_SOURCES)
	$(BIN)/python setup.py --quiet build_ext --build-lib $(KERNELS)
	touch $@

$(BIN)/python:
	$(or $(SYSTEM_PYTHON),$(PYTHON)) -m venv $(VENV)

clean:
	rm -rf $(VENV) build dist site .cache *.egg-info torch_hypcore/ops/lib
