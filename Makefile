PYTHON ?= python3
BIN := .venv/bin
MINUTES ?= 10
SEED ?= 0
ENGINE ?= flink
SOURCE ?= kafka

.PHONY: demo test test-kernel test-lowest lint docs test-browser test-engines demo-flink soak bench accuracy

demo: .venv/.with-core
	@$(BIN)/beam-moments demo

test: .venv/.with-test
	$(BIN)/python -m pytest -q -n auto

test-kernel: .venv/.with-test .venv/.kernel
	cd kernel && cargo fmt --check && PYO3_PYTHON=$(abspath $(BIN))/python \
	  cargo clippy --locked --quiet -- --deny warnings
	$(BIN)/python -m pytest -q tests/kernel
	$(BIN)/python -m pytest -q -n auto

test-lowest:
	.ci/lowest -n auto

docs: .venv/.with-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory site"

lint: .venv/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-browser: .venv/.with-test
	$(BIN)/python -m pytest -q tests/browser

test-engines: .venv/.with-engines
	tests/engines/run.sh -n 2 --dist loadfile

demo-flink: .venv/.with-engines
	@tests/engines/run.sh demo

soak: .venv/.with-engines
	@tests/engines/run.sh soak --minutes $(MINUTES) --seed $(SEED) --engine $(ENGINE) --source $(SOURCE)

bench: .venv/.with-bench
	$(BIN)/python -m benchmarks.speed

accuracy: .venv/.with-bench
	$(BIN)/python -m benchmarks.accuracy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

.venv/.kernel: $(wildcard kernel/*.toml kernel/Cargo.lock) $(shell find kernel/src -type f) | $(BIN)/python
	$(BIN)/python -m pip install -q ./kernel
	@touch $@

.venv/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	@touch $@
