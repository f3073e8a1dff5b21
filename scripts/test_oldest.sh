#!/usr/bin/env bash
# Runs the tests on the oldest torch and pandas that elmix supports. Arguments go to pytest.
# It is not part of CI, because PyPI's torch 2.6 brings gigabytes of CUDA libraries. If PYTHON
# already has these versions, as a cluster's module or a conda environment may, they are used.
set -euo pipefail
cd "$(dirname "$0")/.."
venv="${ELMIX_VENV:-.venv-oldest}"

[[ -x "$venv/bin/pip" ]] || "${PYTHON:-python3}" -m venv --system-site-packages "$venv"
"$venv/bin/python" -m pip install --quiet 'torch==2.6.*' 'pandas==2.2.*' --editable '.[test]'
PATH="$(cd "$venv/bin" && pwd):$PATH"
python -c 'import pandas, torch; print("torch", torch.__version__, "pandas", pandas.__version__)'
exec python -m pytest "$@"
