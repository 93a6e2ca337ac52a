#!/usr/bin/env bash
# A sweep as a job array. The task that ends last writes the summary and the figures.
#     jobs/submit sweep burgers --gamma-out 0.1,0.25,0.5 --interval 5,10,20
#SBATCH --job-name=spin-sweep
#SBATCH --array=0-3
# shellcheck source=jobs/common.sh
. "${SPIN_ROOT:=$SLURM_SUBMIT_DIR}/jobs/common.sh"
enter_run "$SLURM_ARRAY_JOB_ID"

spin_hpc "$(slurm_ranks)" sweep "$@" --task "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" \
    --cases "$folder/cases" --json "$folder/sweep.json" --plot "$folder"
