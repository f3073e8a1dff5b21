#!/usr/bin/env bash
# Train under Slurm, and go back in the queue on pre-emption or at the time limit.
#
#   sbatch --nodes=2 --gpus-per-node=4 launch/slurm.sh [key=value ...]
#
# Submit it from the checkout, in the environment where elmix is installed. A requeued job may
# land on other nodes, so RUN_DIR (outputs/slurm-JOB_ID) should be one that they all see.
#
#SBATCH --job-name=elmix
#SBATCH --ntasks-per-node=1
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
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=100 # seconds for the ranks to finish their round and save

# Slurm sends USR1 two minutes before the time limit, and TERM for both pre-emption and scancel.
requeue=false
trap 'requeue=true; scancel --signal=TERM "$SLURM_JOB_ID"' USR1
trap '[[ $(scontrol show job "$SLURM_JOB_ID") =~ PreemptTime=[0-9] ]] && requeue=true || true' TERM

srun launch/multi_node.sh "$@" &
step=$!
while true; do
    status=0
    wait "$step" || status=$? # a trapped signal ends the wait, but not the step
    kill -0 "$step" 2>/dev/null || break
done

if [[ $requeue == true && $status != 0 ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
