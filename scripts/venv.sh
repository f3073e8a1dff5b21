# shellcheck shell=bash
# Sourced: makes or reuses the checkout's virtual environment, and puts it on PATH.
# Usage: source scripts/venv.sh; use_venv [EXTRAS]

use_venv() {
    local root venv extras stamp wanted
    root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
    venv="${ELMIX_VENV:-$root/.venv}"
    extras="${1:-}"
    if [[ ! -x "$venv/bin/pip" ]]; then
        if ! "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "elmix needs Python 3.11 or newer; set PYTHON to one." >&2
            return 1
        fi
        "${PYTHON:-python3}" -m venv "$venv"
    fi
    stamp="$venv/installed-${extras:-core}"
    wanted="$root $(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)"
    if [[ ! -f "$stamp" || "$(<"$stamp")" != "$wanted" ]]; then
        echo "Installing elmix into $venv" >&2
        "$venv/bin/python" -m pip install --quiet --constraint "$root/constraints.txt" \
            --editable "$root${extras:+[$extras]}"
        echo "$wanted" >"$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}
