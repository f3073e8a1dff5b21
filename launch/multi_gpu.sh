#!/usr/bin/env bash
# Train on this machine with one rank for each GPU. It listens on loopback only.
#
#   launch/multi_gpu.sh [key=value ...]
#   CUDA_VISIBLE_DEVICES=0,1 launch/multi_gpu.sh agents=8 model=cnn
#
# Run it in the environment where elmix is installed.
set -euo pipefail

gpus=$(python -c 'import torch; print(torch.cuda.device_count())')
if ((gpus == 0)); then
    echo "error: torch sees no GPU; on the CPU, run: elmix train launch.nproc=N" >&2
    exit 2
fi
exec python -m elmix train device=cuda "launch.nproc=$gpus" launch.max_restarts=3 "$@"
