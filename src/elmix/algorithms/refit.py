"""The round that follows the test, in which the sites train on their test rows too."""

from contextlib import ExitStack

from elmix.agents.flat_steps import FlatSteps
from elmix.algorithms.base import Algorithm, Round
from elmix.algorithms.faults import spoilers
from elmix.core.seeds import derive_seed


def refit(algorithm: Algorithm) -> None:
    """Collective. It leaves no checkpoint, so a run that is taken further still has fresh rows."""
    agents, steps, number = algorithm.agents, algorithm.steps, algorithm.config.rounds + 1
    assert isinstance(steps, FlatSteps)
    # A refit that lost a site starts again, and two sums of the same batches would give its share.
    seed = derive_seed(0, "refit", *sorted(algorithm.group.absent))
    with ExitStack() as stack:
        stack.callback(steps.follow_rows)
        for agent in agents.members:
            stack.enter_context(agent.on_all_rows(seed))
        steps.follow_rows()
        if not algorithm.mixing.principal.closing_share:  # which out-of-fold rows would choose
            stack.enter_context(steps.on_all_folds())
        faults = spoilers(agents, algorithm.config, number)
        algorithm.round(Round(number, None, faults), pause=lambda: False)
