name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  nox:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        session:
          [lint, typecheck, docs, numpy, coverage, jax, cupy, torch, spark, postgres, sanitize,
           package, lowest]
        python: ["3.11"]
        include:
          - { session: newest, python: "3.13" }
          - { session: wheel, python: "3.12\n3.13\n3.11" } # the last is the default
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - if: matrix.session == 'spark'
        uses: actions/setup-java@v5
        with:
          distribution: temurin
          java-version: "17"
      - if: matrix.session == 'postgres'
        run: sudo apt-get update && sudo apt-get install -y postgresql
      - run: pip install nox
      - run: nox -s ${{ matrix.session }}

  wheels:
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: pip install cibuildwheel
      - run: cibuildwheel --output-dir dist
        env:
          # The kernel uses the stable ABI, so one wheel serves every later Python.
          CIBW_BUILD: cp311-*
          CIBW_ARCHS: auto64
          # Naming a compiled path makes a wheel without the kernel an error.
          CIBW_ENVIRONMENT: QUANTBOOT_KERNEL=portable
          CIBW_TEST_REQUIRES: hypothesis pytest
          CIBW_TEST_COMMAND: pytest {project}/tests/selection/test_kernel.py
      - uses: actions/upload-artifact@v7
        with:
          name: wheels-${{ matrix.os }}
          path: dist/*.whl
