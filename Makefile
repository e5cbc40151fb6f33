PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONSTRAINTS ?= constraints.txt
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c $(CONSTRAINTS)
NPM := tests/support/npm

.PHONY: demo quick test test-lowest interop npm-packages lint loadtest image-test dashboards bench bench-store bench-policies bench-simulate bench-replay \
	bench-scale bench-viewers bench-read-ahead bench-backhaul chaos soak compare reproduce conformance clean

demo: $(VENV)/.has-run
	@$(BIN)/edgeproxy demo $(ARGS)

# Many tests wait on other processes, so three workers fill two cores. WORKERS=0 shows prints.
WORKERS ?= 3
test: $(VENV)/.has-test npm-packages
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal $(ARGS)

# Every real origin with every player and layout. `make test` runs one of each.
interop: $(VENV)/.has-test npm-packages
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal --interop \
		$(addprefix tests/system/test_,web_servers.py origin_setups.py players.py recipes.py) $(ARGS)

# Without npm, the tests that need these packages say so.
npm-packages: $(if $(shell command -v npm),$(NPM)/node_modules/.installed)

# Lint, and the tests that are not slow and need no outside program. Bytecode speeds their start.
quick: lint $(VENV)/.has-test
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 QUICK=true \
		$(BIN)/python -m pytest -n 4 --dist worksteal -q -r fE -m "not slow" \
		--basetemp=$(VENV)/quick -o tmp_path_retention_policy=failed \
		$(addprefix --ignore=tests/,system deploy loadtest) $(ARGS)

# Every dependency at the lowest version that pyproject.toml allows.
test-lowest:
	@mkdir -p $(VENV)/lowest
	sed -nE 's/.*"([a-z0-9-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml > $(VENV)/lowest/constraints.txt
	$(MAKE) test VENV=$(VENV)/lowest CONSTRAINTS=$(VENV)/lowest/constraints.txt

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

loadtest: $(VENV)/.has-loadtest
	@$(BIN)/python -m loadtest $(ARGS)

# As root, with Debian's buildah, debootstrap, bubblewrap, iproute2, prometheus and redis-server.
image-test: $(VENV)/.has-test
	CI=true $(BIN)/python -m pytest --build-image --timeout=1800 \
		$(addprefix tests/deploy/test_,image.py compose.py kubernetes.py) $(ARGS)

dashboards: $(VENV)/.has-dashboards
	$(BIN)/python -m grafana

bench: $(VENV)/.has-run
	$(BIN)/python -m bench.speed $(ARGS)

bench-store: $(VENV)/.has-run
	$(BIN)/python -m bench.store $(ARGS)

bench-policies: $(VENV)/.has-run
	$(BIN)/python -m bench.policies $(ARGS)

bench-simulate: $(VENV)/.has-run
	$(BIN)/python -m bench.simulate $(ARGS)

bench-replay: $(VENV)/.has-run
	$(BIN)/python -m bench.replay $(ARGS)

bench-scale: $(VENV)/.has-run
	$(BIN)/python -m bench.scale $(ARGS)

bench-viewers: $(VENV)/.has-test npm-packages
	$(BIN)/python -m bench.viewers $(ARGS)

bench-read-ahead: $(VENV)/.has-test
	$(BIN)/python -m bench.read_ahead $(ARGS)

bench-backhaul: $(VENV)/.has-test
	$(BIN)/python -m bench.backhaul $(ARGS)

chaos: $(VENV)/.has-chaos
	$(BIN)/python -m bench.chaos $(ARGS)

soak: $(VENV)/.has-run
	$(BIN)/python -m bench.soak $(ARGS)

compare: $(VENV)/.has-run
	$(BIN)/python -m bench.compare $(ARGS)

reproduce: $(VENV)/.has-reproduce
	$(BIN)/python -m reproduce $(ARGS)

conformance: $(VENV)/.has-run
	$(BIN)/python -m bench.conformance $(ARGS)

clean:
	rm -rf $(VENV) $(NPM)/node_modules dist .*_cache .hypothesis

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("edgeproxy needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.has-run: pyproject.toml constraints.txt $(VENV)/.created
	$(INSTALL) -e .
	@touch $@

$(VENV)/.has-%: pyproject.toml constraints.txt $(VENV)/.created
	$(INSTALL) -e '.[$*]'
	@touch $@

$(NPM)/node_modules/.installed: $(NPM)/package.json
	cd $(NPM) && npm install --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error
	@touch $@
