#!/usr/bin/env bash
# Strong and weak scaling on 1, 2, 4, ... of the job's ranks.
#     jobs/submit scaling --dim 2 --nx 1024 --studies strong,weak
#SBATCH --job-name=spin-scaling
#SBATCH --exclusive
# shellcheck source=jobs/common.sh
. "${SPIN_ROOT:=$SLURM_SUBMIT_DIR}/jobs/common.sh"
enter_run "$SLURM_JOB_ID"

spin_hpc "$(slurm_ranks)" scaling "$@" --json "$folder/scaling.json" --plot "$folder"
