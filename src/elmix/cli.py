"""The `elmix` command. Nothing heavy is imported before the arguments are known to be good."""

import os
import signal
import sys
from importlib import import_module
from pathlib import Path

from elmix.core.cores import spin_briefly
from elmix.core.failures import Failure
from elmix.core.logs import log_to_standard_error
from elmix.errors import InputError, did_you_mean

COMMANDS = {
    "fit": "train one model for each site of a table, with no settings",
    "schema": "draft a schema for partners to agree on, or check a table against one",
    "train": "train one model for each site, or sweep over settings",
    "compare": "run the principals side by side on the same data",
    "predict": "predict rows with the models of a finished run",
    "evaluate": "score the models of a finished run on fresh rows",
    "export": "write a model as one ONNX file, which needs no elmix",
    "report": "write a run's report as one HTML page",
    "check": "check this machine's GPUs, and print a report",
}

HELP = """\
usage: elmix COMMAND [arguments]

One PyTorch model per site, mixed by an empirical-likelihood principal.

commands:
{commands}

examples:
  elmix fit rows.csv --target y --site station
  elmix train                       # the bundled digits, six sites
  elmix predict RUN_DIR new_rows.csv

`elmix COMMAND --help` describes a command, and `elmix --version` gives the version.
""".format(commands="\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items()))


def main(argv: list[str] | None = None) -> None:
    log_to_standard_error()
    spin_briefly()
    try:
        _dispatch(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
    except BrokenPipeError:
        # As in `elmix predict ... | head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)
    except (Exception, KeyboardInterrupt) as error:
        failure = Failure.of(error)
        failure.show()
        sys.exit(failure.code)


def _dispatch(argv: list[str]) -> None:
    command, *arguments = argv or ["--help"]
    if command in ("--help", "-h", "help"):
        print(HELP, end="")
    elif command == "--version":
        print("elmix", import_module("importlib.metadata").version("elmix"))
    elif command in COMMANDS:
        # A `_target_` in the current folder is found, as it is under `python -m`.
        if (here := str(Path.cwd())) not in sys.path:
            sys.path.append(here)
        import_module(f"elmix.commands.{command}").main(arguments)
    else:
        hint = did_you_mean(command, COMMANDS)
        raise InputError(f'"{command}" is not a command: use {", ".join(COMMANDS)}{hint}')
