#!/bin/sh
# Installs the checkout that holds this script into /opt/dtidl. The Dockerfile and Singularity.def both run it.
#   VARIANT    cuda or cpu
#   CUDA       13, or 12.6 for GPUs before Turing and drivers before 580
#   CPU_TORCH  where pip finds torch's CPU build
#   TEMPLATES  TemplateFlow templates to fetch, for --output-spaces; with spaces or commas between them
set -eu
cd "$(dirname "$0")/.."

apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends ca-certificates git python3 python3-venv
rm -rf /var/lib/apt/lists/*

python3 -m venv /opt/dtidl
install() { /opt/dtidl/bin/pip install --quiet --no-cache-dir --constraint constraints.txt "$@"; }
case $VARIANT in
  # On Linux, torch's usual build brings the CUDA libraries with it; the host gives only the driver.
  cuda)
    case $CUDA in
      13) install torch ;;
      12.6) install --index-url https://download.pytorch.org/whl/cu126 --extra-index-url https://pypi.org/simple torch ;;
      *) echo "CUDA must be 13 or 12.6, not $CUDA" >&2 && exit 1 ;;
    esac
    ;;
  cpu)
    # shellcheck disable=SC2086  # an option and its value
    install --no-deps $CPU_TORCH torch
    ;;
  *) echo "VARIANT must be cuda or cpu, not $VARIANT" >&2 && exit 1 ;;
esac
install .
apt-get purge -y -qq --auto-remove git
case $(/opt/dtidl/bin/dtidl-bids --version) in
  *unknown) echo "the version is unknown: build from a git clone or an archive of one" >&2 && exit 1 ;;
esac
[ "$VARIANT" = cuda ] || CUDA=None
/opt/dtidl/bin/python -c "import torch; assert str(torch.version.cuda).startswith('$CUDA'), torch.__version__"

TEMPLATEFLOW_HOME=/opt/templateflow /opt/dtidl/bin/python - "$TEMPLATES" <<'PYTHON'
import sys

from templateflow.client import TemplateFlowClient

client = TemplateFlowClient()
client.templates()
for name in sys.argv[1].replace(",", " ").split():
    for suffix, desc in (("T1w", None), ("mask", "brain")):
        client.get(name, suffix=suffix, desc=desc, resolution=[1, 2], raise_empty=True)
PYTHON
chmod -R a+rX /opt/dtidl /opt/templateflow
