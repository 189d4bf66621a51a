name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 2 * * 0"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 240 # For the full check on a slow machine.
    env:
      CHECK: ${{ (github.event_name == 'schedule' || github.event_name == 'workflow_dispatch') && 'full' || 'run' }}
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
      - run: .ci/${{ env.CHECK }}
