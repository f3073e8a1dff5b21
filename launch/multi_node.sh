#!/usr/bin/env bash
# Train on several machines. Run it once on each, changing only NODE_RANK:
#
#   NODES=2 NODE_RANK=0 MASTER_ADDR=10.0.0.1 RUN_DIR=runs/first launch/multi_node.sh [key=value ...]
#
# Machine 0, at MASTER_ADDR, hosts the principal and gets the results. No file system need be
# shared. The same command brings back a lost machine, or continues a run that has stopped.
# Optional: RANKS_PER_NODE (1, or "gpu" for one a GPU), MASTER_PORT (29500), MAX_RESTARTS (3).
# The traffic is neither encrypted nor authenticated: read docs/privacy.md first.
set -euo pipefail

: "${NODES:?give the number of machines}"
: "${NODE_RANK:=${SLURM_NODEID:?give NODE_RANK, the number of this machine from 0}}"
: "${MASTER_ADDR:?give the address of machine 0}"
export RUN_DIR=${RUN_DIR:?give the run folder}

resume=false
if [[ -e $RUN_DIR/config.yaml || -e $RUN_DIR/multirun.yaml ]]; then
    resume=true
fi

# The static rendezvous keeps each machine's ranks, and so its sites, through every restart.
# Hydra reads RUN_DIR itself, so that no character in the path is taken for syntax.
exec torchrun \
    --nnodes="$NODES" \
    --node-rank="$NODE_RANK" \
    --nproc-per-node="${RANKS_PER_NODE:-1}" \
    --master-addr="$MASTER_ADDR" \
    --master-port="${MASTER_PORT:-29500}" \
    --max-restarts="${MAX_RESTARTS:-3}" \
    -m elmix.train "run_dir=\${oc.env:RUN_DIR}" "resume=$resume" "$@"
