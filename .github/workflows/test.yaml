name: Test

on:
  push:
  pull_request:
  schedule:
    - cron: "0 5 1 * *" # monthly, since a new release of a dependency can break us

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    name: Python ${{ matrix.python }}${{ matrix.pre-releases && ', pre-releases' || '' }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    continue-on-error: ${{ matrix.pre-releases }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", pre-releases: false }
          - { python: "3.13", pre-releases: false }
          - { python: "3.13", pre-releases: true }
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: pip install ${{ matrix.pre-releases && '--pre' || '' }} -e ".[test]"
      # The tests that read ../shared skip by themselves
      - run: pytest -q -n auto --dist worksteal

  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - run: pip install -e ".[test,lint]"
      - run: ruff check .
      - run: ruff format --check .
      - run: mypy

  docs:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - run: pip install -e ".[docs]"
      - run: sphinx-build -W docs docs/_build
