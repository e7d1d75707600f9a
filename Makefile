PYTHON ?= python3
BIN := .venv/bin
DEMO := stealthbound-out/demo

.PHONY: demo test fuzz bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.core

# certify exits with 1 for "unsafe", which is the right answer for the first call.
demo: .venv/.core
	rm -rf $(DEMO)
	$(BIN)/stealthbound certify ttc --out $(DEMO); test $$? -eq 1
	$(BIN)/stealthbound certify ttc --horizon 20 --out $(DEMO)
	$(BIN)/stealthbound check $(DEMO)/ttc-attack.json --model ttc
	$(BIN)/stealthbound check $(DEMO)/ttc-certificate.json --model ttc

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2

# Arbitrary certificates against enumerated runs. The seed is fresh unless FUZZ_SEED is set.
FUZZ_ROUNDS ?= 100
fuzz: .venv/.dev
	FUZZ_SEED=$${FUZZ_SEED:-$$(date +%s)} FUZZ_ROUNDS=$(FUZZ_ROUNDS) \
		$(BIN)/pytest -s tests/proofs/test_arbitrary_certificates.py

bench: .venv/.dev
	$(BIN)/python benchmarks/run.py
