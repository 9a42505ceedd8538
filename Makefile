# Each target does its own set-up: the virtual environment, the dependencies and the build.
# ARGS="..." is passed on by the targets that run one command, and by sanitize.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := -m pip install -c constraints-dev.txt
BUILT := $(VENV)/.built
RESULTS := benchmarks/results
NATIVE_SOURCES = $(shell find csrc tests -name '*.cpp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')

SERIAL := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive
PYTEST := -m pytest -n 2 --dist loadfile --ignore tests/upstream

# What `test-quick` leaves out: GPU kernels, the bench, examples, other tools, random models.
SLOW_TESTS := backends/cuda backends/triton backends/test_machine_code.py bench cli/test_bench.py training/test_export.py \
	compat ecosystem fusion/test_backend.py fusion/test_differential.py \
	released/test_accelerated.py training/test_distributed.py test_examples.py

# Triton 3.6's interpreter fails with NumPy 2.4.
RELEASES_oldest := "torch==2.10.*" "numpy<2.4" "pandas==2.2.*"
RELEASES_newest := torch numpy pandas

# glibc keeps freed memory, so that no contender is timed on page faults.
WARM := MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=17179869184

# Compiling the CUDA kernels takes minutes, and only a GPU could run them.
BUILD := TSFAST_REQUIRE_BUILD=1
ifeq ($(shell nvidia-smi -L 2>/dev/null | grep '^GPU'),)
BUILD += TSFAST_BUILD_CUDA=$(or $(TSFAST_BUILD_CUDA),0)
endif

export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: help build bench bench-suites figures scaling test lint format docs check-gpu sanitize fuzz
.PHONY: test-clang test-lanes16 test-aarch64 test-packaging test-upstream bench-upstream
.PHONY: parity-upstream differential test-quick test-torch gpu-model gpu-model-steps host-time FORCE

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "make %-17s%s\n", $$1, $$2 }' Makefile

build: $(BUILT) ## Install tsfast into .venv, editable

bench: $(VENV)/.with-bench ## Time every op against eager PyTorch and torch.compile
	$(WARM) $(BIN)/python -m tsfast bench $(ARGS)

bench-suites: $(VENV)/.with-test ## Run the pytest-benchmark suite and check the speed targets
	$(WARM) $(BIN)/python -m pytest benchmarks --benchmark-columns=median,iqr,rounds $(ARGS)

# The sweep fails if eager wins somewhere. The page should then show it.
figures: $(VENV)/.with-train ## Measure docs/reference/op-speeds.md again, on an idle machine
	$(WARM) $(BIN)/python -m tsfast bench --device cpu --json $(RESULTS)/ops-warm.json
	$(BIN)/python -m tsfast bench --device cpu --json $(RESULTS)/ops-default.json
	rm -f $(RESULTS)/sweep.json
	-$(WARM) $(BIN)/python benchmarks/ops/sweep.py --json $(RESULTS)/sweep.json
	$(BIN)/python benchmarks/ops/report.py

scaling: $(VENV)/.with-test ## Measure how the ops scale
	$(BIN)/python benchmarks/ops/scaling.py $(ARGS)

test: $(VENV)/.with-test ## Run the tests
	$(SERIAL) $(BIN)/python $(PYTEST) $(ARGS)

test-quick: $(VENV)/.with-test ## Run most of them in about two minutes, on one CPU back end
	TSFAST_TEST_BACKENDS=reference,cpu $(SERIAL) $(BIN)/python $(PYTEST) \
		$(addprefix --ignore tests/,$(SLOW_TESTS)) $(ARGS)

test-torch: test-torch-oldest test-torch-newest ## Run them on the oldest and newest torch (15 GB)

# Each torch brings its own Triton.
test-torch-%: | .venv-%/bin/python
	$(BUILD) .venv-$*/bin/python -m pip install --upgrade -e ".[test]" $(RELEASES_$*)
	PATH="$(CURDIR)/.venv-$*/bin:$$PATH" $(SERIAL) .venv-$*/bin/python $(PYTEST) $(ARGS)

lint: $(VENV)/.with-test $(VENV)/.with-lint ## Check style and types
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	@$(BIN)/clang-format --dry-run --Werror $(NATIVE_SOURCES)

format: $(VENV)/.with-lint ## Reformat the Python, C++ and CUDA
	$(BIN)/ruff format
	@$(BIN)/clang-format -i $(NATIVE_SOURCES)

docs: $(VENV)/.with-docs ## Build the documentation site in build/site, and fail on any warning
	$(BIN)/mkdocs build

gpu-model: $(VENV)/.with-test ## Model the GPU kernels' time and, without ARGS, whole steps; needs no GPU
	$(BIN)/python -m benchmarks.gpu_model $(ARGS)
	$(if $(ARGS),,$(MAKE) gpu-model-steps)

gpu-model-steps: .venv-upstream/.installed ## Model whole training steps of real libraries' models
	.venv-upstream/bin/python -m benchmarks.gpu_model.steps $(ARGS)

host-time: $(VENV)/.with-test ## Time the host's side of the GPU back ends, over a stub driver
	$(BIN)/python -m benchmarks.ops.host_time $(ARGS)

check-gpu: $(VENV)/.with-test ## Compile every GPU kernel for every target; needs nvcc, not a GPU
	$(BIN)/python -m tests.support.triton.ahead_of_time
	$(BIN)/python -m tests.support.cuda_emulation.architectures
	$(BIN)/python -m tests.support.machine_code

sanitize: $(VENV)/.with-test ## Run the kernels' tests under the sanitizers
	$(BIN)/python -m tests.support.cross sanitize $(ARGS)
	$(BIN)/python -m tests.support.cuda_emulation.sanitize

fuzz: $(VENV)/.with-test ## Compare the kernels with the reference on random cases
	$(BIN)/python -m tests.support.fuzz $(ARGS)

differential: $(VENV)/.with-test ## Compare accelerated random models with their stock twins
	$(SERIAL) $(BIN)/python -m tests.support.differential $(ARGS)

test-clang: $(VENV)/.with-test ## Test a build by Clang
	$(BIN)/python -m tests.support.cross clang $(ARGS)

test-lanes16: $(VENV)/.with-test ## Test AVX-512's vector width on a narrower CPU
	$(BIN)/python -m tests.support.cross lanes16 $(ARGS)

test-aarch64: $(VENV)/.with-test ## Test a build for ARM under emulation
	$(BIN)/python -m tests.support.cross aarch64 $(ARGS)

test-packaging: $(BUILT) ## Install from a wheel, an sdist and git, outside the checkout
	$(BIN)/python tests/packaging/check_installs.py $(ARGS)

test-upstream: .venv-upstream/.installed ## Test accelerate() and selective learning on the real libraries
	.venv-upstream/bin/python -m pytest tests/upstream $(ARGS)

bench-upstream: .venv-upstream/.installed ## Time accelerate() on the real libraries' models
	$(WARM) .venv-upstream/bin/python benchmarks/models/speed.py $(ARGS)

parity-upstream: .venv-upstream/.installed ## Train accelerated models beside their stock twins
	.venv-upstream/bin/python benchmarks/models/parity.py $(ARGS)

$(addsuffix /bin/python,$(VENV) .venv-upstream .venv-oldest .venv-newest):
	$(PYTHON) -m venv $(@:/bin/python=)

# csrc's folders are listed too, so that a deleted file counts as a change.
$(BUILT): pyproject.toml setup.py constraints-dev.txt $(shell find csrc) \
		$(if $(wildcard tsfast/_cpu*.so),,FORCE) | $(BIN)/python
	$(BUILD) $(BIN)/python $(INSTALL) -e .
	@touch $@

# The name refers to what is installed by now; a path would be built a second time.
$(VENV)/.with-%: $(BUILT)
	$(BIN)/python $(INSTALL) --quiet "tsfast-kernels[$*]"
	@touch $@

# These pin versions of torch, transformers or setuptools that the other libraries reject.
.venv-upstream/.installed: $(BUILT) | .venv-upstream/bin/python
	$(BUILD) .venv-upstream/bin/python $(INSTALL) -e ".[upstream]"
	.venv-upstream/bin/python $(INSTALL) --no-deps basicts easy-torch granite-tsfm pypots
	@touch $@
