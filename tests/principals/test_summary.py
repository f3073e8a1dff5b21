import pytest
import torch

from elmix.principals.heldout.summary import HeldoutPredictions, summarise


@pytest.mark.parametrize("classes", [False, True])
def test_holders_that_are_taken_together_do_not_affect_each_other(classes):
    generator, parts = torch.Generator().manual_seed(0), []
    for site, rows in enumerate([6, 6, 1, 6, 6, 4, 6, 6], -1):
        predictions = torch.randn(7, rows, 3, generator=generator)
        targets = torch.randn(rows, 3, generator=generator)
        parts.append(
            HeldoutPredictions(predictions, targets.argmax(1) if classes else targets, site, 7)
        )
    parts[1].predictions[0] = torch.nan  # its own agent
    parts[3].predictions[:] = torch.inf
    parts[4].predictions[5] *= 1e12
    for holding, together in zip(parts, summarise(parts, seed=0), strict=True):
        torch.testing.assert_close(vars(together), vars(summarise([holding], seed=0)[0]))
