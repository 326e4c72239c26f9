PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=
BENCH_ARGS ?=

INSTALL = $(VENV)/bin/python -m pip install --quiet --no-compile
CXX_SOURCES = $(shell find gtare_jax/_native/engine -name '*.h' -o -name '*.cc')
KERNEL_HEADERS = gtare_jax/_kernels/targets/include
XLA_HEADERS = $$($(VENV)/bin/python -c 'import jax; print(jax.ffi.include_dir())')
ENGINE = gtare_jax/_native/.built

.PHONY: demo engine test check lint docs bench accuracy notebooks gpu-test gpu-bench
.PRECIOUS: $(VENV)/.with-%

demo: $(ENGINE) $(VENV)/.base
	$(VENV)/bin/gtare demo

engine: $(ENGINE) $(VENV)/.base
	$(VENV)/bin/gtare --version

test: $(ENGINE) $(VENV)/.with-test
	$(VENV)/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(PYTEST_ARGS)

check lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/pyright --pythonpath $(VENV)/bin/python
	$(VENV)/bin/clang-format --dry-run --Werror $(CXX_SOURCES) $(KERNEL_HEADERS)/*.h \
		tests/native/*.cc tests/kernels/*.h
	$(VENV)/bin/clang-tidy --quiet gtare_jax/_native/engine/binding/*.cc -- -std=c++17 -Wall -Wextra \
		-I gtare_jax/_native/engine -isystem "$(XLA_HEADERS)"
	$(VENV)/bin/clang-tidy --quiet $(KERNEL_HEADERS)/stub.h -- -xc++-header -std=c++17 -Wall \
		-Wextra -DLANE_BYTES=8 -isystem "$(XLA_HEADERS)"
	$(VENV)/bin/clang-tidy --quiet $(KERNEL_HEADERS)/product.h -- -xc++-header -std=c++17 -Wall \
		-Wextra -DTEAM=4 -include tests/kernels/simulated_gpu.h

# These two install nothing. PYTHON must have JAX for CUDA, and the extra `test` of this package.
gpu-test:
	$(PYTHON) -c 'import jax; print(jax.devices("cuda"))'
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(PYTHON) -m pytest tests/kernels -m "" \
		--numprocesses auto --maxprocesses 16 --dist worksteal $(PYTEST_ARGS)

gpu-bench:
	$(PYTHON) -c 'import jax; print(jax.devices("cuda"))'
	$(PYTHON) -m benchmarks gpu $(BENCH_ARGS)

# Builds the manual into build/site. Any warning, such as a broken link, is an error.
docs: $(VENV)/.with-docs
	NO_MKDOCS_2_WARNING=1 $(VENV)/bin/mkdocs build

# CASES is a folder of public problems, some of whose plants are timed.
bench: $(ENGINE) $(VENV)/.with-bench
	$(VENV)/bin/python -m benchmarks $(if $(CASES),--cases $(CASES)) $(BENCH_ARGS)

# Rewrites the table in docs/accuracy.md.
accuracy: $(ENGINE) $(VENV)/.with-bench
	$(VENV)/bin/python -m benchmarks.accuracy $(CASES)

# Runs the notebooks and stores their outputs.
notebooks: $(ENGINE) $(VENV)/.with-test
	$(VENV)/bin/python -m tests.project.test_notebooks

# The libraries lie in the checkout, and serve every environment. A failed build leaves none.
$(ENGINE): $(CXX_SOURCES) gtare_jax/_native/engine/CMakeLists.txt | $(VENV)/pyvenv.cfg
	@echo "Building the native engine, which takes a few minutes."
	rm -f gtare_jax/_native/*.so
	$(INSTALL) --no-deps --editable .
	if [ -f gtare_jax/_native/engine_baseline.so ]; then touch $@; fi

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --config-settings wheel.cmake=false --editable .
	touch $@

# Every dependency at the lowest version that pyproject.toml allows.
$(VENV)/.with-lowest: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) $$($(VENV)/bin/python .ci/lowest_versions.py) flatbuffers hypothesis pytest pytest-xdist
	touch $@

$(VENV)/.with-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --config-settings wheel.cmake=false --editable ".[$*]"
	touch $@ $(VENV)/.base
