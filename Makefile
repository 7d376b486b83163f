# Every target sets up what it needs under .venv, from Python 3.11+ alone.
PYTHON ?= python3
UV := .uv/bin/uv
SYNC := $(UV) sync --quiet --inexact --python $(PYTHON) --compile-bytecode
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export UV_SYSTEM_CERTS ?= true

.PHONY: demo test lint wheel-check bench soak

demo: $(UV)
	$(SYNC)
	.venv/bin/quasigrad demo

test: $(UV)
	$(SYNC) --all-extras --group test
	OPENBLAS_NUM_THREADS=1 .venv/bin/pytest --quiet --numprocesses 2 --dist worksteal

lint: $(UV)
	$(SYNC) --all-extras --group lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy --strict --package quasigrad
	.venv/bin/lint-imports

wheel-check: $(UV)
	UV=$(CURDIR)/$(UV) PYTHON=$(PYTHON) bash .ci/wheel-check

BENCHMARKS := $(filter-out benchmarks/soak.py benchmarks/_%,$(wildcard benchmarks/*.py))

bench: $(UV)
	$(SYNC) --all-extras --group test --group bench
	@for benchmark in $(BENCHMARKS); do echo; echo "== $$benchmark"; .venv/bin/python $$benchmark || exit 1; done

soak: $(UV)
	$(SYNC) --all-extras --group test
	.venv/bin/python benchmarks/soak.py

$(UV):
	$(PYTHON) -m venv .uv
	.uv/bin/pip install --quiet "uv>=0.11,<1"
