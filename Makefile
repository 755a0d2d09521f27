PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
NATIVE_SOURCES := $(shell find csrc -type f)
KERNELS := $(VENV)/kernels
SANITIZERS := tests/ops/test_cuda_sanitizers.py

# Compiling modules as they are first imported takes a fraction of the time for all of them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test sanitize lint docs bench gpu-report install packages clean

demo: $(VENV)/installed-core
	$(BIN)/python examples/demo.py

# A thread that spins while it waits would take the other worker's core.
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

packages:
	CXX=false HYPCORE_CUDA=0 $(PIP) --editable ".$(EXTRAS)"

$(KERNELS)/built: setup.py $(NATIVE_SOURCES)
	$(BIN)/python setup.py --quiet build_ext --build-lib $(KERNELS)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

clean:
	rm -rf $(VENV) build dist site .cache *.egg-info torch_hypcore/ops/lib
