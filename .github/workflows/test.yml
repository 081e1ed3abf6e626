name: test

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
    # Debian has the packages that `make` installs. Some tests mount file systems on loop devices.
    container:
      image: rust:1-bookworm
      options: --init --privileged --volume /dev:/dev
    steps:
      - uses: actions/checkout@v4
      - uses: Swatinem/rust-cache@v2
      # `make` installs MinIO with it.
      - uses: mamba-org/setup-micromamba@v2
      - run: make test

  compatibility:
    name: this tree works with every earlier release
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      image: rust:1-bookworm
      options: --init
    steps:
      # The releases are built from history.
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: Swatinem/rust-cache@v2
      - uses: actions/cache@v4
        with:
          path: target/releases
          key: releases-bookworm-${{ hashFiles('integration/releases') }}
          restore-keys: releases-bookworm-
      - run: make compat-test

  agent-alone:
    name: the agent builds with no C++ compiler, libclang or protoc
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container: rust:1-slim-bookworm
    steps:
      - uses: actions/checkout@v4
      - run: "! command -v c++ && ! command -v protoc"
      - run: cargo install --locked --debug --path agent

  dependencies:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: EmbarkStudios/cargo-deny-action@v2
        with:
          command: check bans licenses sources
