"""`elmix train`, and each rank of `torchrun -m elmix.train`."""

import argparse
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from elmix.errors import InputError

if TYPE_CHECKING:
    from elmix.commands.invocation import Invocation
    from elmix.distributed.placement import Placement

_EXAMPLES = """\
examples:
  elmix train experiment=paper launch.nproc=6
  elmix train data=table data.path=rows.csv data.site=station data.target=y
  elmix train -m seed=0,1 agent.lr=0.1,0.3
  elmix train run_dir=runs/first resume=true
  torchrun --nproc-per-node=6 -m elmix.train experiment=paper
"""


def main(argv: list[str]) -> None:
    from elmix.distributed.placement import Placement

    placement = Placement.from_environment()
    if placement is None:
        arguments = _parse(argv)
        if arguments.cfg:
            _show_settings(arguments)
        else:
            from elmix.commands.running import run_here

            run_here(_invocation(arguments, None))
        return

    from elmix.commands.running import run_as_rank
    from elmix.training.job import Job

    def read_command_line() -> "Invocation | Job":
        arguments = _parse(argv)
        if arguments.cfg:
            raise InputError("--cfg needs no ranks: run it as `elmix train --cfg job`")
        if arguments.job:
            return Job.model_validate_json(arguments.job.read_bytes())
        return _invocation(arguments, placement)

    run_as_rank(placement, read_command_line)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; settings are written key=value, and --help lists them")

    def format_help(self) -> str:
        return f"{super().format_help()}\n{_settings_help()}\n{_EXAMPLES}"


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="elmix train",
        description="Train one model for each site, and write the run to a folder.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="key=value", help="settings, in Hydra's syntax")
    add("-m", "--multirun", action="store_true", help="sweep over values given as key=a,b")
    add("-cd", "--config-dir", metavar="DIR", help="a folder of your own YAML files")
    add("-cn", "--config-name", metavar="NAME", help="start from this YAML file")
    add("-c", "--cfg", choices=["job", "hydra"], help="print the settings instead of training")
    add("--resolve", action="store_true", help="with --cfg, fill in each ${...}")
    add("--job", type=Path, help=argparse.SUPPRESS)  # how `elmix train` briefs its own ranks
    return parser.parse_intermixed_args(argv)


def _settings_help() -> str:
    from elmix.config.presets import GROUPS, names_in

    configs = files("elmix.configs")
    lines = ["choices (`elmix train data=table --cfg job` shows the keys of one):"]
    lines += [f"  {group}={'|'.join(names_in(group))}" for group in GROUPS]
    _, _, settings = (configs / "config.yaml").read_text(encoding="utf-8").partition("\n\n")
    lines += ["", "settings and their defaults (write agent.lr=0.1 for one in a section):"]
    lines += [f"  {line}" for line in settings.splitlines() if line]
    return "\n".join(lines) + "\n"


def _invocation(arguments: argparse.Namespace, placement: "Placement | None") -> "Invocation":
    from elmix.commands.compose import Composer
    from elmix.commands.invocation import Invocation

    flags = ["-m"] if arguments.multirun else []
    for flag, value in (("dir", arguments.config_dir), ("name", arguments.config_name)):
        flags += [f"--config-{flag}", value] if value else []
    composer = Composer(arguments.config_dir, arguments.config_name or "config")
    return Invocation(composer, arguments.overrides, flags, placement)


def _show_settings(arguments: argparse.Namespace) -> None:
    from omegaconf import OmegaConf

    from elmix.distributed.placement import Launch

    invocation = _invocation(arguments, None)
    tree = invocation.tree(Launch.new())
    if arguments.cfg == "hydra":
        shown = OmegaConf.masked_copy(tree, ["hydra"])
    elif arguments.resolve:
        shown = OmegaConf.create(invocation.composer.values(tree))
    else:
        shown = OmegaConf.masked_copy(tree, [str(key) for key in tree if key != "hydra"])
    print(OmegaConf.to_yaml(shown), end="")
