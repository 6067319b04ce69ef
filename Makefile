PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/ready
	$(BIN)/flexcast demo

test: .venv/ready
	$(BIN)/pytest -n 3

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/ready
	$(BIN)/python -m benchmarks.footprint
	$(BIN)/python -m benchmarks.polling
	$(BIN)/python -m benchmarks.decoding
	$(BIN)/python -m benchmarks.backtest_speed

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
