#!/usr/bin/env bash
#SBATCH --job-name=dtidl-participant
#SBATCH --ntasks=1
# One task of submit.sh's array: LIST TASKS BIDS_DIR OUT_DIR [options]. Cores and memory are read from the allocation.
set -euo pipefail

read -ra command <<<"$DTIDL"
mapfile -t labels < <(sed -n "$((SLURM_ARRAY_TASK_ID + 1))~$2p" "$1")
exec "${command[@]}" "$3" "$4" participant "${@:5}" --participant-label "${labels[@]}"
