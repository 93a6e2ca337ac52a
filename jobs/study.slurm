#!/usr/bin/env bash
# A study: the cases of a table, of which each learns from those before it. With the same SPIN_RUN,
# a job goes on with the cases that are left.
#     jobs/submit study examples/chip.py --design cases.csv --scheme adaptive --tol 1e-4
#SBATCH --job-name=spin-study
#SBATCH --requeue
# shellcheck source=jobs/common.sh
. "${SPIN_ROOT:=$SLURM_SUBMIT_DIR}/jobs/common.sh"
enter_run "$SLURM_JOB_ID"

spin_hpc "$(slurm_ranks)" sweep "$1" --models spin "${@:2}" --pass-basis \
    --ranks-per-case "$(slurm_ranks)" --cases "$folder/cases" --json "$folder/study.json"
