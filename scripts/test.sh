#!/usr/bin/env bash
# Runs the tests, installing what they need on first use. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/venv.sh
use_venv test
# One file stays on one worker, so its multi-process fixtures run once. There is a worker more
# than two cores can run, because the tests of failing ranks mostly wait.
exec python -m pytest --numprocesses=3 --dist=loadfile "$@"
