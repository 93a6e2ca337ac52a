# shellcheck shell=bash
# What the job scripts share. Under a plain sbatch, submit from the checkout.
set -euo pipefail

# shellcheck source=jobs/site.sh
. "$SPIN_ROOT/jobs/site.sh"

# enter_run DEFAULT_NAME   Set $folder, the run's own.
enter_run() {
    folder=$SPIN_RESULTS/${SPIN_RUN:-$1}
    mkdir -p "$folder"
}

# slurm_ranks   Print the job's ranks. Without --ntasks, Slurm may leave SLURM_NTASKS unset.
slurm_ranks() {
    echo "${SLURM_NTASKS:-$((${SLURM_JOB_NUM_NODES:-${SLURM_NNODES:-1}} * ${SLURM_NTASKS_PER_NODE:-1}))}"
}

# large_run RANKS ARGUMENTS...   Start the run in $folder, or continue it if it has a checkpoint.
large_run() {
    local files=(--output "$folder/result.h5" --json "$folder/summary.json"
        --checkpoint "$folder/checkpoint.h5" --checkpoint-every "$SPIN_CHECKPOINT_EVERY")
    if [[ -f $folder/checkpoint.h5 ]]; then
        files+=(--restart "$folder/checkpoint.h5")
    elif ((${SLURM_RESTART_COUNT:-0})); then
        files+=(--overwrite) # the job died before its first checkpoint
    fi
    spin_hpc "$@" "${files[@]}"
}
