"""A kind of target is one class and one line in the registry."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from support.training import make, run

import elmix
from elmix.distributed.group import Group
from elmix.families.base import Family, Wording
from elmix.families.estimates import Score, mean_loss
from elmix.families.registry import FAMILIES
from elmix.families.scoring_rule import ScoringRule
from elmix.families.tally import Scorer, Tally
from elmix.predict.array_rows import decode_arrays
from elmix.report.page import write_report
from elmix.runs.summary import write_summary
from elmix.tasks.task import Task
from elmix.training.loop import Training

# These work out a kind from a user's outputs or table, or check the setting that states it.
MAY_COMPARE = ("families/", "tasks/guess/", "tables/schema/", "config/tables.py")


class Counts(Family):
    """A Poisson model with the log link, scored by its absolute error."""

    kind, metric = "counts", "mae"
    wording = Wording("mean absolute error", "MAE", float, naive_guess="median")
    loss_in_nats = True

    def predictions(self, output, leading=1):
        return output

    def targets(self, y):
        return y

    def fits(self, predictions, targets):
        return predictions.shape[1:] == targets.shape[1:] == (1,)

    def losses(self, predictions, targets):
        return (predictions.exp() - targets * predictions + (targets + 1).lgamma())[:, 0]

    def errors(self, predictions, targets):
        return self.residuals(predictions, targets).abs()

    def residuals(self, predictions, targets):
        return (targets - predictions.double().exp())[:, 0]

    def decode(self, predictions, names=(), centres=()):
        return {"rate": predictions.exp()[:, 0].numpy()}

    def scorer(self, setup):
        return CountScorer(setup)

    def scoring_rule(self, known):
        return CountRule(torch.cat([y for y, _ in known]).mean())

    def scores(self, predictions, targets, sites, clusters):
        errors = self.errors(predictions, targets).numpy()
        return [Score("MAE", None, mean_loss(errors, errors.max(), clusters))]

    def mislabelled(self, y, outputs):
        return y.flip(0)

    def examples(self, targets, outputs):
        return targets, (targets + 0.5).log(), (targets + 10).log()


class CountRule(ScoringRule):
    def __init__(self, mean):
        self.mean = mean

    def compare(self, joined, alone, targets):
        rates = torch.cat([joined.exp(), alone.exp(), self.mean.expand_as(joined)], 1)
        own, others = rates[:, :1], rates[:, 1:]
        return torch.cat([(rates - targets) ** 2, 4 * own * (own - others) ** 2], 1)


class CountTally(Tally):
    def __init__(self, site):
        super().__init__(site)
        self.guess, self.misses = torch.cat([y for y, _ in site.known]).median(), []

    def add(self, predictions, targets, weight):
        self.misses += (targets - self.guess).abs().flatten().tolist()

    @property
    def naive_error(self):
        return float(np.mean(self.misses))

    def sums(self, group_rows):
        return len(self.misses)


class CountScorer(Scorer):
    def __init__(self, setup):
        self.tallies = {name: CountTally(site) for name, site in setup.sites.items()}

    def added_to(self, summary, sites):
        return replace(summary, notes=[f"{sum(sites)} counts were tested"])


def as_counts(rows):
    rates = (1 + rows.x[:, :1] / 2).exp()
    return replace(rows, y=torch.poisson(rates, torch.Generator().manual_seed(len(rows))))


@pytest.mark.parametrize("principal", ["fedavg", "moments"])
def test_a_third_family_trains_scores_decodes_and_is_reported(tmp_path, monkeypatch, principal):
    monkeypatch.setitem(FAMILIES, Counts.kind, Counts)
    plain = make(model="linear", principal=principal, rounds=40, agent={"lr": 0.03})
    numbers = plain.federation
    federation = replace(
        numbers,
        task=replace(numbers.task, kind="counts"),
        sites=[replace(s, train=as_counts(s.train), test=as_counts(s.test)) for s in numbers.sites],
        heldout=replace(numbers.heldout, rows=as_counts(numbers.heldout.rows)),
    )
    config = plain.config.model_copy(update={"measure_alone": True})
    training = Training(config, Group(), federation)
    run(training)
    summary, site = training.finish(), federation.sites[0]
    with torch.no_grad():
        rates = decode_arrays(training.models()[site.name](site.test.x), federation.task).rate
    assert np.corrcoef(np.log(rates), site.test.x[:, 0])[0, 1] > 0.8
    found, y = summary.sites[site.name], site.test.y[:, 0].numpy()
    assert found.test == pytest.approx(np.abs(y - rates).mean(), rel=1e-5)
    assert found.naive == pytest.approx(np.abs(y - site.train.y.median().item()).mean())
    assert summary.metric == "mae"
    assert summary.test < summary.naive and summary.verdict.test < summary.verdict.naive
    write_summary(tmp_path, summary)
    page = write_report(tmp_path).read_text("utf-8")
    rows = sum(len(site.test) for site in federation.sites)
    for text in ("Test MAE at each site", "s median", f"{rows} counts were tested"):
        assert text in page


def test_a_kind_that_is_not_registered_is_refused():
    with pytest.raises(ValueError, match='"counts" is not one of regression, classification'):
        Task("counts", (1,), 1)


def test_a_principal_can_ask_for_the_labels_of_a_row_as_its_weights():
    targets = torch.tensor([[0, 1, -100], [-100, -100, 1]])
    assert Task("classification", (1,), 2).weights(targets).tolist() == [2, 1]


def test_no_other_file_compares_with_the_name_of_a_kind_or_of_its_metric():
    names = {name for family in FAMILIES.values() for name in (family.kind, family.metric)}
    classes = {family.__name__ for family in FAMILIES.values()}
    root = Path(elmix.__file__).parent

    def names_a_kind(node):
        if isinstance(node, ast.Name):
            return node.id in classes
        return isinstance(node, ast.Constant) and node.value in names

    def is_test(node):
        is_isinstance = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
        return is_isinstance or isinstance(node, ast.Compare | ast.pattern)

    found = {
        f"{path.relative_to(root).as_posix()}:{node.lineno}"
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if is_test(node) and any(map(names_a_kind, ast.walk(node)))
    }
    assert any(place.startswith("tasks/guess/") for place in found)
    assert sorted(place for place in found if not place.startswith(MAY_COMPARE)) == []
