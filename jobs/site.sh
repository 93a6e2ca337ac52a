# shellcheck shell=bash
# All that depends on your cluster. Edit the defaults, or set the variables before jobs/submit.

: "${SPIN_ACCOUNT:=}"             # empty: the scheduler's default
: "${SPIN_QUEUE:=}"               # partition or queue
: "${SPIN_NODES:=1}"
: "${SPIN_RANKS_PER_NODE:=2}"
: "${SPIN_TIME:=04:00:00}"        # of one job, as HH:MM:SS
: "${SPIN_STOP_SECONDS:=300}"     # before that limit, the large run saves itself and stops
: "${SPIN_CHECKPOINT_EVERY:=500}" # steps
: "${SPIN_ARRAY_TASKS:=4}"        # of a sweep; each takes one node
: "${SPIN_RESULTS:=$PWD/results}" # on a file system that all nodes see
: "${SPIN_LAUNCHER:=mpiexec}"     # or "srun --mpi=pmix"; it is given -n RANKS
# The variables that the ranks on other nodes need, as a regular expression.
: "${SPIN_FORWARD:=PATH|LD_LIBRARY_PATH|PYTHON.*|PETSC_.*|SLEPC_.*|SPIN_HPC_.*|.*_NUM_THREADS}"

# module load petsc slepc python

# spin_hpc RANKS COMMAND...   The shell becomes the launcher, so signals reach that.
spin_hpc() {
    local launcher name settings=()
    read -ra launcher <<<"$SPIN_LAUNCHER"
    # Under PBS, ranks on other nodes inherit nothing: each gets these, and the rest from ./run.
    for name in $(compgen -e); do
        [[ ! $name =~ ^($SPIN_FORWARD)$ ]] || settings+=("$name=${!name}")
    done
    exec "$SPIN_ROOT/run" "${launcher[@]}" -n "$1" \
        env "${settings[@]}" "$SPIN_ROOT/run" spin-hpc "${@:2}"
}
