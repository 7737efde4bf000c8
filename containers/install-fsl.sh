#!/bin/sh
# Installs topup and eddy into /opt/fsl with micromamba, or leaves that folder empty.
#   FSL      yes or no
#   VARIANT  cuda adds eddy's GPU build
set -eu

case $FSL in
  no) mkdir -p /opt/fsl && exit ;;
  yes) ;;
  *) echo "FSL must be yes or no, not $FSL" >&2 && exit 1 ;;
esac

set -- fsl-base=2602.1 fsl-topup=2203.5 fsl-eddy=2401.2
[ "$VARIANT" = cpu ] || set -- "$@" fsl-eddy-cuda-11.0=2401.2
micromamba create --yes --quiet --prefix /opt/fsl --override-channels \
  --channel https://fsl.fmrib.ox.ac.uk/fsldownloads/fslconda/public --channel conda-forge "$@"
for program in topup applytopup eddy_cpu; do test -x "/opt/fsl/bin/$program"; done
test -f /opt/fsl/etc/flirtsch/b02b0.cnf

tee /opt/fsl/NOTICE <<'TEXT'
This image holds parts of FSL, (c) University of Oxford, which is licensed for NON-COMMERCIAL use only.
The FSL licence binds whoever uses the image or passes it on: https://fsl.fmrib.ox.ac.uk/fsl/docs/license.html
TEXT
chmod -R a+rX /opt/fsl
