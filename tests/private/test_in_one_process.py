"""`--epsilon` in one process: the results, the ledger, and what is refused."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from support.commands import elmix
from support.private import SCHEMA, rows_of

import elmix as package
from elmix.distributed.sent import Outgoing
from elmix.errors import ElmixError, InputError
from elmix.federation.masked import PublicKey
from elmix.mixing.messages import SiteOutcome
from elmix.training.private.common import PrivateSums
from elmix.training.private.guard import Guard

pytestmark = pytest.mark.usefixtures("no_report")
ROWS = pd.concat([rows_of(n, 100).assign(site=f"s{n}") for n in range(3)], ignore_index=True)
FIT = ["fit", "rows.csv", "--target", "y", "--site", "site", "--schema", "schema.yaml"]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "schema.yaml").write_text(SCHEMA)
    ROWS.to_csv("rows.csv", index=False)
    return tmp_path


def fit(rows=ROWS, **more):
    usual = {"site": "site", "schema": "schema.yaml", "epsilon": 4, "out": False}
    return package.fit(rows, "y", **usual | more)


def test_a_fit_in_memory_predicts_and_says_what_it_spent(home):
    trained = fit()
    summary, guarantee = trained.summary, trained.summary.privacy.guarantee
    assert list(summary.sites) == ["s0", "s1", "s2"] and summary.test < summary.naive / 5
    assert sum(each.share for each in guarantee.spent_on) == pytest.approx(1)
    assert (guarantee.total_epsilon, guarantee.ledgers) == (pytest.approx(4), [])
    assert "other runs on these rows are not counted" in trained._repr_html_()
    assert trained.predict(ROWS.assign(site="new")).prediction.notna().all()
    assert {path.name for path in home.iterdir()} == {"rows.csv", "schema.yaml"}


def test_the_noise_does_not_follow_the_seed():
    first, second = (fit(seed=1).predict(ROWS, side={}).prediction for _ in range(2))
    assert not np.allclose(first, second)


def test_classes_groups_and_times(home):
    classes = "{name: y, type: string, categories: [ill, well]}"
    (home / "schema.yaml").write_text(f"{SCHEMA.rpartition('- ')[0]}- {classes}\n")
    rows = ROWS.assign(y=np.where(2 * ROWS.a > ROWS.b, "ill", "well"))
    rows.loc[:4, "y"] = None
    summary = fit(rows, group="patient", time="b").summary
    assert summary.privacy.guarantee.group == "patient" and summary.test < summary.naive
    assert "flatters" in " ".join(summary.warnings) and "5 rows with no target" in summary.notes[0]


def test_a_table_with_no_sites_is_one_site():
    assert fit("rows.csv", site=None).sites == ["rows"]


@pytest.mark.parametrize("group", [None, "patient"])
def test_the_rows_that_the_common_model_learns_from_do_not_depend_on_the_others(monkeypatch, group):
    """Among copies of a row, and beside rows that name no patient."""
    learnt = []

    def note(self, outline, by_rank, rows, after_sum):
        every = torch.cat([torch.column_stack([site.x, site.y]) for site in rows])
        learnt.append(pd.DataFrame(every.numpy()).value_counts())
        raise InterruptedError

    monkeypatch.setattr(PrivateSums, "learn", note)
    rows = pd.concat([ROWS[:40], *[ROWS[:40].assign(patient=None)] * 3], ignore_index=True)
    for kept in (rows, rows[5:] if group else rows[1:], rows[::-1]):
        with pytest.raises(InterruptedError):
            fit(kept, group=group)
    whole, less, turned = learnt
    gone = whole.sub(less, fill_value=0)
    assert gone.min() == 0 and gone.sum() in ((0, 5) if group else (0, 1))
    assert whole.sub(turned, fill_value=0).abs().sum() == 0 and 100 < whole.sum() < 150


def test_further_runs_are_added_up_until_the_budget_is_spent():
    assert elmix(*FIT, "--epsilon", 1, "--out", "first").code == 0
    swept = elmix(*FIT, "-m", "privacy.epsilon=1,2,1", "privacy.budget=2.6", "--out", "sweep")
    assert swept.code == 2 and "after 3 earlier runs" in swept.errors[0]
    guarantee = package.load("sweep/1").summary.privacy.guarantee
    assert guarantee.runs == 3 and 2.4 < guarantee.total_epsilon < 2.6
    again = elmix(*FIT, "--epsilon", 1, "--out", "again")
    assert re.search(r"Warning: These rows have now spent ε = 2\.[6-9]\d* in 4 runs", again.out)
    other = elmix(*FIT, "--epsilon", 1, "--group", "patient", "privacy.budget=99")
    assert "another --group" in other.errors[0]


def test_resuming_after_the_last_sum_spends_nothing_and_gives_the_same_models(home):
    assert elmix(*FIT, "--epsilon", 1, "privacy.budget=1", "--out", "run").code == 0
    files = {path: path.read_bytes() for path in home.glob("run/models/*")}
    for path in files:
        path.unlink()
    assert elmix("train", "run_dir=run", "resume=true").code == 0
    assert len(files) == 4 and files == {path: path.read_bytes() for path in files}
    assert package.load("run").summary.privacy.guarantee.runs == 1
    for change in ("privacy.epsilon=2", "privacy.ledger=other.jsonl"):
        assert "cannot resume" in elmix("train", "run_dir=run", "resume=true", change).errors[0]


def test_a_sweeper_may_not_tune():
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    outcome = elmix(*FIT, "--epsilon", 1, "-m", "hydra/sweeper=optuna", "seed=range(0,9)")
    assert "sweeper that tunes" in outcome.errors[0] and "noised sum" not in outcome.err


def test_a_sites_map_is_in_its_own_model_alone(home):
    (home / "map.yaml").write_text("fields: {a: secret_name}")
    rows = ROWS.rename(columns={"a": "secret_name"})
    trained = fit(rows, map="map.yaml", out="run")
    assert (trained.predict(rows).prediction - rows.y).abs().mean() < 0.5
    assert b"secret_name" not in (home / "run/models/common@.safetensors").read_bytes()
    assert "no run can go on" in elmix(*FIT, "init_from=run").errors[0]


def test_nothing_is_spent_without_a_record(home):
    (home / "spent.jsonl").write_text("torn")
    with pytest.raises(InputError, match="not the record of a run"):
        fit(privacy={"ledger": "spent.jsonl"})
    with pytest.raises(InputError, match="has no ledger"):
        fit(privacy={"budget": 9})


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        (["data.schema=null"], "needs a schema"),
        (["privacy.sums=plain"], "too little without masks"),
        (["min_sites=2"], "a lost site"),
        (["participation=0.5"], "every site's noise"),
        (["init_from=earlier"], "earlier models"),
        (["--leave-site-out"], "spend epsilon again"),
        (["model=mlp"], "only `elmix fit`"),
        (["privacy.epsilon=0"], "greater than 0"),
        (["privacy.epsilon=inf"], "finite"),
        (["privacy.delta=1"], "less than 1"),
        (["privacy.epsilon=null", "privacy.budget=1"], "add --epsilon"),
    ],
)
def test_what_could_not_be_accounted_for_is_refused(more, reason):
    outcome = elmix(*FIT, "--epsilon", 1, *more)
    assert outcome.code == 2 and reason in outcome.errors[0]


def test_what_adds_no_noise_takes_no_epsilon():
    table = ["data=table", "data.path=rows.csv", "data.target=y", "data.schema=schema.yaml"]
    outcome = elmix("compare", *table, "experiment=auto", "privacy.epsilon=1")
    assert "adds no noise" in outcome.errors[0]
    with pytest.raises(InputError, match=r"privacy\.epsilon: no such key"):
        package.Mixer(torch.nn.Linear(1, 1), principal="fedavg", privacy={"epsilon": 1})


def test_the_guard_lets_each_paid_share_pass_once():
    guard, share = Guard(), Outgoing(torch.zeros(1), 8, [0], "noised counts", masked=True)
    guard(Outgoing(None, 0, [0]))
    guard(Outgoing(PublicKey(b"key"), 3, [0]))
    guard.paid_for = "noised counts"
    unmasked, other = Outgoing(share.content, 8, [0], "noised counts"), Outgoing(3, 8, [0])
    for message in (unmasked, other, Outgoing(SiteOutcome(9, 0), 8, [0])):
        with pytest.raises(ElmixError, match="held back"):
            guard(message)
    guard(share)
    with pytest.raises(ElmixError, match="held back"):
        guard(share)
