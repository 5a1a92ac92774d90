name: CI

on:
  push:
    branches: [main]
  pull_request:
  # JAX has no upper pin, so a new release of it can break a commit that passed.
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        part: [commit, examples, wide]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last is python3, for the lowest versions. The script finds the newer one itself.
          python-version: |
            3.13
            3.11
      - run: bash .ci/run ${{ matrix.part }}
