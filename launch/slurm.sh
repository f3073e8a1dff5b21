#!/usr/bin/env bash
# Train under Slurm, and go back in the queue on pre-emption or at the time limit.
#
#   sbatch --nodes=2 --gpus-per-node=4 launch/slurm.sh [key=value ...]
#
# Submit it from the checkout, in the environment where elmix is installed. A requeued job may
# land on other nodes, so RUN_DIR (outputs/slurm-JOB_ID) should be one that they all see.
# The ranks of a node share its one task, so set --cpus-per-task to the cores of them all.
#
#SBATCH --job-name=elmix
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -euo pipefail

hosts=$(scontrol show hostnames "$SLURM_JOB_NODELIST")
export MASTER_ADDR=${hosts%%$'\n'*}
export MASTER_PORT=${MASTER_PORT:-$((20000 + SLURM_JOB_ID % 10000))}
export NODES=$SLURM_JOB_NUM_NODES
export RANKS_PER_NODE=${RANKS_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}
export RUN_DIR=${RUN_DIR:-outputs/slurm-$SLURM_JOB_ID}
# Seconds for the ranks to finish their round and save. Slurm's KillWait may allow fewer.
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=${TORCH_ELASTIC_SHUTDOWN_TIMEOUT:-100}

# Slurm gives a task one CPU unless asked, and in some versions srun must be asked again.
cpus=${SLURM_CPUS_PER_TASK:-1}
if [[ $RANKS_PER_NODE =~ ^[0-9]+$ ]]; then
    export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$((cpus > RANKS_PER_NODE ? cpus / RANKS_PER_NODE : 1))}
    if ((cpus < RANKS_PER_NODE)); then
        echo "warning: $RANKS_PER_NODE ranks share $cpus CPUs; raise --cpus-per-task" >&2
    fi
fi

# Slurm sends USR1 two minutes before the time limit. The step gets any TERM directly.
out_of_time=false
trap 'out_of_time=true; scancel --signal=TERM "$SLURM_JOB_ID"' USR1
trap : TERM

srun --cpus-per-task="$cpus" launch/multi_node.sh "$@" &
step=$!
while true; do
    status=0
    wait "$step" || status=$? # a trapped signal ends the wait, but not the step
    kill -0 "$step" 2>/dev/null || break
done

# With a GraceTime, pre-emption signals only the step, so ask Slurm whether that is why it ended.
preempted() { [[ $(scontrol show job "$SLURM_JOB_ID") =~ PreemptTime=[0-9] ]]; }
if ((status != 0)) && { [[ $out_of_time == true ]] || preempted; }; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
