#!/usr/bin/env bash
# Submits the subjects as a job array, and the group level to follow when all have ended.
#   submit.sh BIDS_DIR OUT_DIR [options of dtidl-bids]
# Set in the environment:
#   DTIDL      the command; for a container, "apptainer run --nv dtidl-bids.sif"
#   RESOURCES  sbatch's options for one task of the array
#   SUBJECTS   labels, in place of all that have a dwi folder
#   MAX_TASKS  the array's greatest length; beyond it, a task takes several subjects in turn
# sbatch itself reads SBATCH_PARTITION and SBATCH_ACCOUNT.
set -euo pipefail
shopt -s nullglob

if (($# < 2)); then
  echo "usage: $0 BIDS_DIR OUT_DIR [options of dtidl-bids]" >&2
  exit 64
fi
here=$(dirname "$(realpath "$0")")
bids=$(realpath -e "$1")
out=$(realpath -m "$2")
shift 2
export DTIDL=${DTIDL:-dtidl-bids}
read -ra resources <<<"${RESOURCES:---cpus-per-task=4 --mem=8G --time=02:00:00}"
read -ra labels <<<"${SUBJECTS:-}"

if ((${#labels[@]} == 0)); then
  for subject in "$bids"/sub-*/; do
    series=("$subject"dwi/*_dwi.nii* "$subject"ses-*/dwi/*_dwi.nii*)
    ((${#series[@]} == 0)) || labels+=("$(basename "$subject")")
  done
fi
if ((${#labels[@]} == 0)); then
  echo "error: $bids: no subject has a diffusion series" >&2
  exit 18
fi

# The list is kept, so that subjects added later cannot shift a waiting task's number.
logs=$out/logs/slurm
mkdir -p "$logs"
list=$(mktemp "$logs/subjects-XXXXXX.txt")
printf '%s\n' "${labels[@]}" >"$list"
tasks=$((${#labels[@]} < ${MAX_TASKS:-1000} ? ${#labels[@]} : ${MAX_TASKS:-1000}))

array=$(sbatch --parsable --array="0-$((tasks - 1))" --output="$logs/%A_%a.out" "${resources[@]}" \
  "$here/participant.sbatch" "$list" "$tasks" "$bids" "$out" "$@")
# afterany: a failed subject is a row of the group report, and no reason to withhold it.
group=$(sbatch --parsable --dependency="afterany:${array%%;*}" --output="$logs/%j_group.out" \
  "$here/group.sbatch" "$bids" "$out")
echo "${#labels[@]} subjects: array $array, then group job $group; logs in $logs"
