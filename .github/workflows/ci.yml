name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      # One job has both Pythons, because `.ci/run` tests PyMC 5 on 3.11 and PyMC 6 on 3.12.
      - uses: actions/setup-python@v6
        with:
          python-version: |
            3.11
            3.12
      - run: .ci/run
