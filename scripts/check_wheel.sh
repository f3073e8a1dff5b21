#!/usr/bin/env bash
# Builds a wheel from the last commit, installs it in a new environment, and runs it elsewhere.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv venv
venv/bin/pip wheel --quiet --no-deps --wheel-dir wheels "git+file://$root"
venv/bin/pip install --quiet --constraint "$root/constraints.txt" wheels/elmix-*.whl

venv/bin/elmix train experiment=paper launch.nproc=2 agents=4 rounds=20 run_dir=digits
test -s digits/report.html

# The extras are not installed here, so this also shows that CSV files need none of them.
{
    echo site,x,y
    for row in {1..60}; do echo "s$((row % 3)),$row,$((2 * row))"; done
} >table.csv
venv/bin/elmix train data=table data.path=table.csv data.site=site data.target=y \
    principal=heldout rounds=5 run_dir=table
venv/bin/elmix predict table table.csv >predictions.csv
grep -q prediction predictions.csv

venv/bin/python - <<'END'
import elmix
import pandas as pd

rows = pd.read_csv("table.csv")
for kind, y in ((elmix.Regressor, rows.y), (elmix.Classifier, rows.y > 60)):
    kind("site", rounds=1, agent__shared_steps=2).fit(rows[["site", "x"]], y)
END
