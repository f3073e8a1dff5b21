"""`elmix check`: whether this machine's GPUs give the results that they should."""

import os
import tempfile
from argparse import ArgumentParser
from collections import Counter
from pathlib import Path

from elmix.check.results import BEGUN, Results
from elmix.core.failures import STOPPED, Failure
from elmix.distributed.placement import Launch, Placement
from elmix.errors import ElmixError, InputError

_MOST_RANKS = 4
_RANKS_OVER_GLOO = 3  # the fewest for two sites of which one has two ranks
_SEND = "Please send all of this output to elmix's maintainers"


def main(argv: list[str]) -> None:
    parser = ArgumentParser(
        prog="elmix check",
        description="Train, resume and mix small models on this machine's GPUs, compare the results"
        " with what they should be, and print a report to send to elmix's maintainers. It uses up"
        " to four of the GPUs in CUDA_VISIBLE_DEVICES, and listens on loopback only.",
    )
    parser.add_argument(
        "--device",
        choices=["auto", "cpu", "cuda"],
        default="auto",
        help="auto checks the CPU if torch sees no GPU, and cuda stops with an error then",
    )
    device = parser.parse_args(argv).device
    if Placement.from_environment() is not None:
        raise InputError("elmix check starts its own ranks: run it without torchrun")

    from elmix.check.machine import describe_machine
    from elmix.distributed.devices import Offer

    gpus = Offer.here("auto", 1).gpus
    for label, text in describe_machine(gpus).items():
        print(f"{label:<11}{text}")
    print(flush=True)
    if device == "cuda" and not gpus:
        raise InputError("--device cuda, but torch sees no GPU")
    gpus = 0 if device == "cpu" else gpus
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")  # the ranks name a cause themselves
    counts = _run(device, min(gpus, _MOST_RANKS) if gpus > 1 else _RANKS_OVER_GLOO)
    print(f"\n{counts['ok']} passed, {counts['FAILED']} failed, {counts['skipped']} skipped.")
    if gpus < 2:
        print("NCCL was not checked: it needs two GPUs." if gpus else "No GPU was checked.")
    if counts["FAILED"]:
        raise ElmixError(f"a check has failed. {_SEND}")
    if gpus:
        print(f"{_SEND}, who have no GPU to run it on.")


def _run(device: str, ranks: int) -> Counter[str]:
    """Start the ranks, and start them again after each check that ends them."""
    from elmix.check.ranks import CHECKS, settings
    from elmix.distributed.launcher import launch_ranks

    with tempfile.TemporaryDirectory(prefix="elmix-") as folder:
        results = Results(Path(folder, "results.json"))
        arguments = ["-m", "elmix.check.ranks", device, str(results.path)]
        while len(results.read()) < len(CHECKS):
            try:
                launch_ranks(arguments, settings(device, ranks), Launch.new())
            except ElmixError as error:
                if (failure := Failure.of(error)).code in STOPPED:
                    raise
                failure.show()
                begun = [name for name, status in results.read().items() if status == BEGUN]
                name = begun[0] if begun else "starting and ending ranks"
                results.end(name, "FAILED", "see the error above")
                if not begun or len(results.read()) == 1:  # no other check could do better
                    break
        return Counter(results.read().values())
