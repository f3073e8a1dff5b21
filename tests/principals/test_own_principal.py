"""What `elmix.principals.base` promises to a user's own principal."""

import torch

import elmix
from elmix.principals.base import Decision, Principal


class Reviewer(Principal):
    needs_heldout = True

    def __init__(self):
        self.seen = []

    def rows(self, round):
        return torch.tensor([0, 1])

    def decide(self, evidence):
        self.seen.append(("decide", evidence.round, evidence.predictions.flatten().tolist()))
        return Decision(torch.full((1, 1), 0.5, dtype=torch.float64))

    def rows_to_review(self, round):
        return torch.tensor([2]) if round == 2 else None

    def review(self, evidence):
        self.seen.append(("review", evidence.round, evidence.predictions.flatten().tolist()))


def test_it_sees_the_agents_predictions_and_may_review_the_aggregates():
    model, principal = torch.nn.Linear(1, 1, bias=False), Reviewer()
    torch.nn.init.constant_(model.weight, 4)
    rows = torch.tensor([[1.0], [2.0], [3.0]])
    mixer = elmix.Mixer(model, principal, heldout=(rows, rows))
    mixer.mix()
    mixer.mix()
    assert principal.seen == [("decide", 1, [4, 8]), ("decide", 2, [2, 4]), ("review", 2, [3])]
