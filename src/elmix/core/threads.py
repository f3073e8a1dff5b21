"""As many threads as the work can keep busy.

Threads meet after every operation, so on a busy machine each small one waits for a core. The choice
follows from sizes and never from the load, because the number of threads can change the rounding.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from threadpoolctl import threadpool_limits

from elmix.core.cores import spin_is_brief, threads_are_given

# Multiply-adds in a layer's forward pass, for each thread.
WORK_A_THREAD = 32_000_000
# Idle threads that spin for long cost more on a busy machine, so each needs this many times that.
LONG_SPIN = 8
# The principal's k × k matrices are NumPy's, whose threads are a pool of their own.
SITES_A_THREAD = 1000

_MOST: ContextVar[int] = ContextVar("most threads")  # as the outermost block found them
BACKGROUND = "elmix-background"  # starts the name of a thread that works beside the training


def in_background() -> bool:
    """If so, leave alone what torch keeps for the whole process, such as its random streams."""
    return threading.current_thread().name.startswith(BACKGROUND)


@contextmanager
def threads_for(work: Callable[[], int] = int, sites: int | None = None) -> Iterator[None]:
    """Use at most the threads that torch had, and one if there is no `work` to speak of.

    Args:
        work: Finds the multiply-adds of a usual operation. It is called only if there is a choice.
        sites: Their number, if NumPy's threads are to be chosen too.
    """
    before = torch.get_num_threads()
    most = _MOST.get(before)
    with ExitStack() as restore:
        if most > 1 and not threads_are_given():
            restore.callback(_MOST.reset, _MOST.set(most))
            restore.callback(torch.set_num_threads, before)
            if sites is not None and "OPENBLAS_NUM_THREADS" not in os.environ:
                limit = min(max(sites // SITES_A_THREAD, 1), most)
                restore.enter_context(threadpool_limits(limit, "blas"))
            share = WORK_A_THREAD * (1 if spin_is_brief() else LONG_SPIN)
            torch.set_num_threads(min(max(work() // share, 1), most))
        yield
