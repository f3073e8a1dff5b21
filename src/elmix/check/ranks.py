"""What each rank of `elmix check` runs: python -m elmix.check.ranks DEVICE RESULTS_FILE."""

import logging
import sys
import time
from collections.abc import Callable
from pathlib import Path

from elmix.check import own_loop, training
from elmix.check.outcomes import Skipped, Wrong
from elmix.check.results import Results
from elmix.config.schema import Config
from elmix.distributed.placement import Placement
from elmix.distributed.session import Session, rank_session

CHECKS: dict[str, Callable[[Session], None]] = {
    "messages": training.messages,
    "training with all_gather": training.all_gather,
    "training with sharded": training.sharded,
    "training with overlap": training.overlap,
    "ranks that share a GPU": training.shared_gpu,
    "experiment=auto": training.auto,
    "bf16 and fp16": training.half_precision,
    "resuming": training.resuming,
    "one slow rank": training.slow_rank,
    "Mixer": own_loop.mixer,
    "Mixer with overlap": own_loop.overlap,
    "Mixer with uneven batches": own_loop.uneven_batches,
    "Mixer with DDP in a site": own_loop.site_of_several_gpus,
}
_PATIENCE = 60.0  # seconds without progress


def settings(device: str, ranks: int = 1) -> Config:
    keys = {"device": device, "timeout": {"startup": _PATIENCE}, "launch": {"nproc": ranks}}
    return Config.parse(keys)


def main(argv: list[str]) -> None:
    """Run the remaining checks. One that raises or hangs ends all ranks, and stays as begun."""
    device, results = argv[0], Results(Path(argv[1]))
    names = [name for name in CHECKS if name not in results.read()]
    placement = Placement.from_environment()
    assert placement is not None
    placement.register_process()
    with rank_session(placement, settings(device)) as session:
        group = session.group
        logging.getLogger("elmix").setLevel(logging.WARNING)
        for name in names:
            start, outcome = time.monotonic(), ("ok", "")
            if group.is_principal:
                results.begin(name)
            group.all_gather(None)
            try:
                CHECKS[name](session)
            except Skipped as reason:
                outcome = ("skipped", str(reason))
            except Wrong as problem:
                outcome = ("FAILED", f"{problem} (on rank {group.rank})")
            if outcomes := group.gather(outcome):
                status, detail = next((each for each in outcomes if each[0] != "ok"), outcome)
                results.end(name, status, detail or f"{time.monotonic() - start:.1f} s")


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("elmix").setLevel(logging.INFO)  # for the choice of devices
    main(sys.argv[1:])
