PYTHON ?= python3
SEED ?= 1
ARCH ?= aarch64
TARGET_PYTHON ?= 3.11
BIN := .venv/bin

.PHONY: demo test test-arm lint bench faults wheels

demo: .venv/ready
	@$(BIN)/flexcast demo

test: .venv/ready
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist worksteal

# It emulates a Raspberry Pi's processor, which takes minutes, so CI leaves it out.
test-arm:
	@TARGET_PYTHON=$(TARGET_PYTHON) tests/arm/run

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/ready
	$(BIN)/python -m benchmarks.footprint
	$(BIN)/python -m benchmarks.polling
	$(BIN)/python -m benchmarks.decoding
	$(BIN)/python -m benchmarks.backtest_speed

faults: .venv/ready
	$(BIN)/python -m tests.support.fault_run --kills 200 --seed $(SEED)

# For an offline install. It fails if a dependency has no wheel for that processor.
wheels: .venv/ready
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist/wheels .
	$(BIN)/pip download --quiet --only-binary :all: --dest dist/wheels --python-version $(TARGET_PYTHON) \
		$(foreach libc,2014 _2_28 _2_34,--platform manylinux$(libc)_$(ARCH)) \
		"$$(ls -t dist/wheels/flexcast-*.whl | head -1)[encrypted]"
	ls dist/wheels

.venv/ready: pyproject.toml
	@echo "Installing flexcast into .venv, which takes a minute or two ..."
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@
