name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Use the oldest Rust that Orrery supports
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --component clippy,rustfmt
          rustup default "$version"
      - name: Keep RocksDB and the dependencies between runs
        uses: actions/cache@v4
        with:
          path: |
            ~/.cache/orrery/rocksdb-*
            ~/.cache/orrery/target
            ~/.cargo/registry
          key: orrery-${{ runner.os }}-${{ runner.arch }}-${{ hashFiles('Cargo.toml', 'Cargo.lock', 'scripts/rocksdb-cxx') }}
          restore-keys: orrery-${{ runner.os }}-${{ runner.arch }}-
      - run: .ci/run build lint test dist archive
      - uses: helm/kind-action@v1
        with:
          install_only: true
      - name: Install the chart on kind
        run: make kind
      - name: Run the cluster test, which installs the chart itself
        run: |
          helm uninstall --wait orrery
          make cluster-test IMAGE=localhost/orrery:dev
      - if: failure()
        run: kubectl get pods,events --all-namespaces
