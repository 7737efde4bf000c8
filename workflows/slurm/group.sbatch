#!/usr/bin/env bash
#SBATCH --job-name=dtidl-group
#SBATCH --ntasks=1
#SBATCH --mem=4G
#SBATCH --time=00:30:00
# The group level, which submit.sh sets to follow the array: BIDS_DIR OUT_DIR.
set -euo pipefail

read -ra command <<<"$DTIDL"
exec "${command[@]}" "$1" "$2" group
