"""The cores that a process may use, settled through the environment before torch is imported."""

import os
import sys
from contextlib import suppress
from pathlib import Path

# Repeats OMP_NUM_THREADS where elmix set that, which makes it a limit and not the user's wish.
_OUR_LIMIT = "ELMIX_MOST_THREADS"
# An idle OpenMP thread spins this long before it sleeps. GNU's default of 300,000 lasts for
# milliseconds, during which a busy machine cannot run the thread that it is waiting for.
_SPINS = 2000


def threads_are_given() -> bool:
    """Whether the user, or a launcher such as torchrun, has said how many threads to use."""
    given = os.environ.get("OMP_NUM_THREADS")
    return bool(
        os.environ.get("MKL_NUM_THREADS") or (given and given != os.environ.get(_OUR_LIMIT))
    )


def thread_limits(ranks: int) -> dict[str, str]:
    """The variables that limit a process to one rank's share of the machine, unless any is set."""
    if os.environ.get("OMP_NUM_THREADS"):
        return {}
    return dict.fromkeys(("OMP_NUM_THREADS", _OUR_LIMIT), str(threads_for_each(ranks)))


def share_cores(ranks: int) -> None:
    """Limit this process, and those that it starts."""
    os.environ.update(thread_limits(ranks))


def spin_briefly() -> None:
    if not ("torch" in sys.modules or threads_are_given() or "OMP_WAIT_POLICY" in os.environ):
        os.environ.setdefault("GOMP_SPINCOUNT", str(_SPINS))


def spin_is_brief() -> bool:
    """False in most programs, because OpenMP reads its settings as torch is imported."""
    passive = os.environ.get("OMP_WAIT_POLICY", "").lower() == "passive"
    return passive or os.environ.get("GOMP_SPINCOUNT") == str(_SPINS)


def threads_for_each(ranks: int) -> int:
    """Each rank's share of this machine's cores."""
    return max(1, _usable_cores() // ranks)


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):  # a container's quota; it is "max" when there is none
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores or 1, -(-quota // period))
    return cores or 1
