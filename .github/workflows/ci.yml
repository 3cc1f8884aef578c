name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # The tests name Debian 12's packages, and read other processes' memory as root.
    container:
      image: rust:1-bookworm
      options: --cap-add=SYS_PTRACE
    steps:
      - uses: actions/checkout@v4
        with:
          # One test builds the libraries of an earlier release.
          fetch-depth: 0
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: rustup component add clippy rustfmt
      - run: .ci/run

  # Clippy knows the oldest Rust's functions, but not its language rules or trait implementations.
  oldest-rust:
    runs-on: ubuntu-latest
    container: rust:1.88-bookworm
    steps:
      - uses: actions/checkout@v4
      - run: make
      - run: cargo check --workspace --all-targets --features dfwmalloc-tests/extended
