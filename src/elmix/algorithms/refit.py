"""The rounds that follow the test, in which the sites train on their test rows too."""

from collections.abc import Callable
from contextlib import ExitStack

from elmix.agents.gradients import Faults
from elmix.algorithms.base import Algorithm, Round
from elmix.core.seeds import derive_seed


def refit(algorithm: Algorithm, faults: Callable[[int], Faults] = lambda number: {}) -> None:
    """Collective. It leaves no checkpoint, so a run that is taken further still has fresh rows."""
    agents, first = algorithm.agents, algorithm.config.rounds + 1
    # A refit that lost a site starts again, and two sums of the same batches would give its share.
    seed = derive_seed(0, "refit", *sorted(algorithm.group.absent))
    with ExitStack() as stack:
        stack.callback(algorithm.steps.follow_rows)
        for agent in agents.members:
            stack.enter_context(agent.on_all_rows(seed))
        algorithm.steps.follow_rows()
        for number in range(first, first + agents.refit_rounds):
            algorithm.round(Round(number, None, faults(number)), pause=lambda: False)
