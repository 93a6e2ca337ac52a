#!/usr/bin/env bash
# A run that outlasts the time limit: it saves itself shortly before, and goes back in the queue.
#     jobs/submit large burgers --dim 2 --nx 2048 --models spin --tol 1e-4
#SBATCH --job-name=spin-large
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@300
# shellcheck source=jobs/common.sh
. "${SPIN_ROOT:=$SLURM_SUBMIT_DIR}/jobs/common.sh"
enter_run "$SLURM_JOB_ID"

large_run "$(slurm_ranks)" "$@" &
child=$!
trap 'signalled=1; kill -USR1 "$child" 2>/dev/null || true' USR1
# A signal ends `wait` early; the run is then still writing its checkpoint.
while signalled=0 status=0; wait "$child" || status=$?; ((signalled && status > 128)); do :; done

if ((status == 3)); then
    scontrol requeue "$SLURM_JOB_ID"
else
    exit "$status"
fi
