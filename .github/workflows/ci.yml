name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
        with:
          # Earlier releases are tested from the history.
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq --no-install-recommends mrtrix3
      # Ubuntu forbids the user namespaces that the full-disk and no-network tests make.
      - run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - name: Install, with torch's CPU build
        run: |
          python -m venv .venv
          .venv/bin/pip install --no-deps --constraint constraints.txt --index-url https://download.pytorch.org/whl/cpu torch
          make install
      # The real scans are not in the repository, so the tests that need them skip.
      - run: make lint test
      - run: .venv/bin/pytest .ci/test_outputs.py
      - run: .ci/check-install

  wheel:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - run: pipx run build
      - uses: actions/upload-artifact@v6
        with:
          name: dist
          path: dist/

  image:
    runs-on: ubuntu-24.04
    strategy:
      fail-fast: false
      matrix:
        variant: [cpu, cuda]
    steps:
      - uses: actions/checkout@v6
      - name: Make room for the CUDA libraries
        run: sudo rm -rf /usr/share/dotnet /usr/local/lib/android /opt/ghc
      # Because of FSL's licence, this image is tested and never published.
      - run: docker build --build-arg VARIANT=${{ matrix.variant }} --build-arg FSL=yes --tag dtidl-bids .
      - name: The demo, as a user with no name and no network
        run: docker run --rm --user 12345 --network none --entrypoint dtidl dtidl-bids demo
      - name: The tests that need the real FSL
        run: |
          docker run --rm --volume "$PWD:/source:ro" --workdir /source --entrypoint sh dtidl-bids -ec '
            pip install --quiet --constraint constraints.txt pytest
            export PATH="$PATH:$FSLDIR/bin"
            command -v topup
            pytest -p no:cacheprovider -m fsl tests/stages/test_fsl.py'
