name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # Debian, as root: .ci/run installs SLURM and Chromium with apt, and on Ubuntu that would be a snap.
    container:
      image: python:3.11-bookworm
      # Dask's workers and Chromium need shared memory, and the tests that kill processes need them reaped.
      # SLURM listens on the address of the host's name, which must be loopback.
      options: --init --shm-size 1g --hostname localhost
    steps:
      - uses: actions/checkout@v5
      - run: bash .ci/run
