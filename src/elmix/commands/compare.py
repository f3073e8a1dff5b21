"""`elmix compare`: the principals side by side on the same data."""

import os
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING

from elmix.errors import InputError

if TYPE_CHECKING:
    from elmix.config.schema import Config

FINETUNE = "+finetune"
AUTO = "auto"

DESCRIPTION = """\
Train each principal on the same data, splits and seeds, in this process. Prints
each one's test error (mean, spread over seeds, worst site), and saves that as
CSV with a plot. Takes the settings of `elmix train`."""

EXAMPLES = """\
examples:
  elmix compare data.max_angle=180
  elmix compare data=table data.path=rows.csv data.site=station data.target=y
  elmix compare --principals heldout,local,kernel+finetune --seeds 5 --out comparison"""


def main(argv: list[str]) -> None:
    parser = ArgumentParser(
        prog="elmix compare",
        description=DESCRIPTION,
        epilog=EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for `elmix train`")
    parser.add_argument(
        "--principals",
        metavar="A,B",
        help=f"each may end in {FINETUNE} (default: all of them, fedavg{FINETUNE},"
        f" and on tables {AUTO}, which is what `elmix fit` trains)",
    )
    parser.add_argument(
        "--seeds",
        type=int,
        default=3,
        metavar="N",
        help="how many, counting from seed (default: 3)",
    )
    parser.add_argument(
        "--out", metavar="DIR", help="where to save (default: run_dir, or a new folder in outputs/)"
    )
    parser.add_argument("--config-dir", metavar="DIR", help="a folder with your own YAML files")
    arguments = parser.parse_intermixed_args(argv)
    if arguments.seeds < 1:
        raise InputError(f"--seeds: give 1 or more, not {arguments.seeds}")
    if os.environ.get("WORLD_SIZE", "1") != "1":
        raise InputError("elmix compare runs in one process: start it without torchrun")

    from elmix.commands.compose import compose_config

    config = compose_config(arguments.overrides, arguments.config_dir)
    if config.resume:
        raise InputError("resume: a comparison keeps no checkpoints, so it cannot be resumed")
    if config.privacy.epsilon is not None:
        raise InputError("privacy.epsilon: a comparison adds no noise; use `elmix fit --epsilon`")
    methods = choose_methods(
        config,
        arguments.principals,
        lambda: compose_config(_for_auto(arguments.overrides), arguments.config_dir),
    )
    folder = _new_folder(arguments.out or config.run_dir)

    from elmix.training.compare import compare

    compare(config, methods, range(config.seed, config.seed + arguments.seeds), folder)


def choose_methods(
    config: "Config", wanted: str | None, auto: Callable[[], "Config"]
) -> dict[str, "Config"]:
    """The settings of each row of the table. The principal in `config` keeps its options."""
    from elmix.config.components import BUILT_IN, choose, name_of

    own = name_of(config.principal)
    if wanted is None:
        names = [*BUILT_IN["principal"], f"fedavg{FINETUNE}", own]
        names += [AUTO] if name_of(config.data) == "table" else []
    else:
        names = [name.strip() for name in wanted.strip("[]").split(",")]
    methods = {}
    for name in names:
        if name == AUTO:
            # Other rules for reading the table could give it other test rows, or another task.
            methods[name] = auto().model_copy(update={"data_rules": config.data_rules})
            continue
        principal = name.removesuffix(FINETUNE)
        steps = config.agent.finetune_steps
        if name != principal:
            steps = steps or config.agent.local_steps
        elif f"{name}{FINETUNE}" in names:
            steps = 0
        changes = {
            "principal": config.principal if principal == own else choose("principal", principal),
            "agent": config.agent.model_copy(update={"finetune_steps": steps}),
        }
        methods[name] = config.model_copy(update=changes)
    return methods


def _for_auto(overrides: list[str]) -> list[str]:
    """The data and the limits stay. A model and steps that were set for other methods do not."""
    from elmix.commands.overrides import key_of

    if f"experiment={AUTO}" in overrides:
        return overrides
    chosen = ("experiment", "model", "principal", "agent")
    kept = [each for each in overrides if key_of(each).partition(".")[0] not in chosen]
    return [*kept, f"experiment={AUTO}"]


def _new_folder(wish: str | None) -> Path:
    """Checked now, so that no comparison is lost for want of a place to save it."""
    from elmix.runs.folder import signs_of_a_run

    default = f"outputs/compare-{datetime.now():%Y-%m-%d_%H-%M-%S}-{os.getpid()}"
    folder = Path(wish or default).expanduser()
    if signs_of_a_run(folder):
        raise InputError(f"{folder} already holds a run or a comparison: choose another with --out")
    try:
        with TemporaryFile(dir=next(path for path in (folder, *folder.parents) if path.exists())):
            return folder
    except OSError as error:
        raise InputError(f"--out: cannot write in {folder}: {error.strerror or error}") from None
