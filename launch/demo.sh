#!/usr/bin/env bash
# The paper's algorithm on rotated digits, with six ranks. Installs elmix on first use.
# Arguments are further settings, such as: launch/demo.sh model=cnn
set -euo pipefail
# shellcheck source=scripts/venv.sh
source "$(dirname "$0")/../scripts/venv.sh"
use_venv ""

# torchrun's usual rendezvous listens on every interface. Meeting through a file opens no port,
# and the ranks then listen on loopback only.
meeting="$(mktemp -d)"
trap 'rm -rf "$meeting"' EXIT
OMP_NUM_THREADS="${OMP_NUM_THREADS:-1}" TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1 \
    torchrun --nproc-per-node=6 \
    --rdzv-backend=c10d --rdzv-conf store_type=file --rdzv-endpoint="$meeting/rendezvous" \
    --local-addr=127.0.0.1 -m elmix.train experiment=paper "$@"
