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
    runs-on: ubuntu-latest
    timeout-minutes: 180 # For a slow machine with no kept compilations.
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # .ci/run installs from this clone's git URL.
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          # The last becomes python3, and .ci/run finds the newer one.
          python-version: |
            3.13
            3.11
      - uses: actions/cache@v4
        with:
          path: ~/.cache/swjax-tests
          key: compilations-${{ github.run_id }}
          restore-keys: compilations-
      - run: .ci/run
