"""What the run folder's JSON has in common: it is strict, and it states its format."""

import json
import math
from pathlib import Path
from typing import Any

from elmix.errors import InputError, require_format

FORMAT = 1


def strict_json(value: Any) -> str:
    """JSON in which a number that is not finite is null."""
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(value), allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def parse_versioned(text: str | bytes, path: Path, newest: int = FORMAT) -> dict[str, Any]:
    """The JSON object that was read from `path`, less its "format"."""
    try:
        content = json.loads(text)
    except ValueError as error:
        raise damaged(path, error) from None
    if not isinstance(content, dict) or "format" not in content:
        raise InputError(f"{path} was not written by elmix")
    require_format(content.pop("format"), newest, path)
    return content


def damaged(path: Path, cause: object) -> InputError:
    reason = str(cause).partition("\n")[0]
    return InputError(f"{path} is damaged ({reason}): copy it again from the original run")


def check_run_folder(run_dir: Path) -> None:
    if not run_dir.is_dir():
        problem = "is not a folder" if run_dir.exists() else "does not exist"
        raise InputError(f"{run_dir} {problem}: give the run folder that training printed")


def runs_inside(folder: Path) -> str:
    """A hint for someone who named the folder above their runs."""
    inner = sorted(path.parent for path in folder.glob("*/metrics.jsonl"))
    return f"; did you mean {inner[-1]}?" if inner else ""
