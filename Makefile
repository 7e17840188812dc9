# Every target installs what it lacks. Everything is built as `--release --workspace`, so dependencies compile once.

CARGO := scripts/cargo
BUILT := $(or $(CARGO_TARGET_DIR),target)/release

.PHONY: help dev test build generate lint bench kind cluster-test dist clean

help: ## List the targets
	@sed -n 's/^\([a-z]*\):.*## /make \1:/p' Makefile | awk -F: '{ printf "%-12s %s\n", $$1, $$2 }'

# With `--workspace`, features are resolved as for every other target, but the operator and the tests are left for later.
dev: ## Run a two-region account on this machine, with an SDK demonstration to paste
	$(CARGO) build --release --workspace --locked --bin orrery
	@mkdir -p bin
	install "$(BUILT)/orrery" bin/
	@scripts/setup python
	@scripts/show-demo
	@bin/orrery dev -f manifests/dev.yaml $(ARGS)

test: build ## Run the tests; ARGS=name runs those whose name has that in it
	@scripts/setup python node prometheus
	$(CARGO) test --release --workspace --locked --no-fail-fast $(ARGS)

build: ## Leave optimised binaries in bin/
	$(CARGO) build --release --workspace --locked
	@mkdir -p bin
	install "$(BUILT)/orrery" "$(BUILT)/orrery-operator" bin/

generate: ## Write the generated files again: references, dashboards
	scripts/dashboards
	ORRERY_BLESS=1 $(CARGO) test --release --workspace --locked is_current

lint: ## Check the format and run the linters of every language
	@scripts/lint

bench: build ## Run the benchmarks; ARGS=name runs one
	@scripts/setup benchmark-peers
	$(CARGO) bench --profile release --workspace --locked --bench '*' -- $(ARGS)

kind: ## Build the image and install the chart on a kind cluster
	@scripts/kind

cluster-test: ## Test the chart on the cluster of KUBECONFIG, which must have IMAGE; ARGS=name runs one scenario
	scripts/python tests/cluster/run.py --image $(or $(IMAGE),localhost/orrery:dev) $(ARGS)

dist: build ## Pack the binaries, the chart and the manual into dist/
	@scripts/dist

clean: ## Remove what was built, except RocksDB and the SDKs in ~/.cache/orrery
	rm -rf bin dist target tests/sdk/node_modules
