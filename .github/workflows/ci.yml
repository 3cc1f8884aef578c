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
