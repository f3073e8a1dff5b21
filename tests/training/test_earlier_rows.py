"""`init_from` under `elmix fit`: the earlier models stand for the rows that they saw."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support.ranks import join, run_ranks
from support.sloped import NOISE, sloped, training_on
from support.training import run

import elmix
from elmix.core.serialization import pack, unpack
from elmix.tasks.inference import predict

pytestmark = pytest.mark.usefixtures("no_report")

OLD = sloped(150, 0)


def fit(table, out=False, test_share=0.0, **settings):
    settings = {"model": {"width": 8}, "rounds": 4, "measure_alone": False} | settings
    settings |= {"agent": {"shared_steps": 25}, "data": {"test_share": test_share}}
    return elmix.fit(table, "y", site="site", out=out, device="cpu", **settings)


def errors(run, rows):
    """The RMSE of each site."""
    return np.sqrt(((run.predict(rows).prediction - rows.y) ** 2).groupby(rows.site).mean())


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier") / "run"
    fit(OLD, folder)
    return str(folder)


def test_a_chain_of_few_narrow_rows_forgets_nothing(earlier, tmp_path):
    later, folder = sloped(200, 9), earlier
    for link in (1, 2):
        lowest = sloped(40, link).sort_values("u").groupby("site").head(4)
        run = fit(lowest, tmp_path / str(link), init_from=folder)
        folder = str(tmp_path / str(link))
    before = elmix.load(earlier)
    assert (errors(run, later) < 1.05 * errors(before, later)).all()
    then, now = (each.model("s0").local for each in (before, run))
    assert now.rows == then.rows + 8 and now.deviation > 0.95 * then.deviation
    assert not any("differ" in each for each in run.summary.warnings)


def test_enough_rows_of_a_changed_relation_are_followed(earlier):
    run = fit(sloped(25, 1, change=-2), init_from=earlier)
    assert errors(run, sloped(200, 9, change=-2)).max() < 2 * NOISE
    assert any("The new rows clearly differ" in each for each in run.summary.warnings)


def test_one_site_that_has_changed_does_not_move_the_others(earlier):
    later, change = sloped(200, 9, change=[0, 0, -2, 0]), [0, 0, -2, 0]
    run = fit(sloped(40, 1, change=change), init_from=earlier)
    ratios = errors(run, later) / errors(elmix.load(earlier), later)
    assert ratios.pop("s2") < 0.5 and ratios.max() < 1.1
    assert any('rows at "s2" clearly differ' in each for each in run.summary.warnings)


def test_a_modest_shift_in_a_few_rows_is_followed_only_in_part(earlier):
    season, later = sloped(12, 1), sloped(200, 9)
    run = fit(season.assign(y=season.y + NOISE), init_from=earlier)
    shift = (run.predict(later).prediction - elmix.load(earlier).predict(later).prediction).mean()
    assert 0.15 * NOISE < shift < 0.75 * NOISE


def test_a_site_keeps_the_own_model_that_it_fell_back_on(tmp_path):
    def rows(count, seed):
        table = sloped(count, seed)
        return table.assign(y=table.y.mask(table.site == "s0", table.y + 3 * table.u * table.v))

    before = fit(rows(150, 0), tmp_path / "run", measure_alone=True)
    after = fit(rows(5, 1), init_from=str(tmp_path / "run"), measure_alone=True)
    assert after.model("s0").own_share == before.model("s0").own_share > 0.3
    assert (errors(after, rows(200, 9)) < 1.05 * errors(before, rows(200, 9))).all()


def test_a_new_site_gets_its_own_parameters_and_one_without_rows_is_named(earlier):
    rows = pd.concat([sloped(4, 1, [0, 1, 2]), sloped(60, 2, [4])])
    run = fit(rows, init_from=earlier)
    found = errors(run, sloped(200, 9, [0, 1, 2, 4]))
    assert found.pop("s4") < 2.5 * NOISE and found.max() < 1.5 * NOISE
    assert any('no new model: "s3"' in each for each in run.summary.warnings)


def test_the_verdict_says_that_test_rows_may_not_be_fresh(earlier):
    settings = {"init_from": earlier, "test_share": 0.2, "rounds": 1, "measure_alone": True}
    again = fit(OLD.sample(frac=1, random_state=0), seed=1, **settings).summary
    fresh = fit(sloped(150, 1), **settings).summary
    assert "the very rows" in again.warnings[0] and not any("very" in w for w in fresh.warnings)
    assert "init_from" in fresh.verdict.sentence


def outputs(folder, earlier, group=None):
    settings = [f"init_from={earlier}", "dedicated_principal=true", "agent.shared_steps=10"]
    training = training_on(f"{folder}/new.csv", *settings, "rounds=3", group=group)
    run(training)
    training.finish()
    return [predict(agent.model, agent.site.test.x) for agent in training.agents.members]


def test_ranks_give_the_result_of_one_process(earlier, tmp_path):
    sloped(30, 1, [0, 1, 2, 4], change=-2).to_csv(tmp_path / "new.csv", index=False)
    run_ranks(4, __file__, tmp_path, earlier)
    parts = [unpack((tmp_path / f"{rank}.found").read_bytes()) for rank in range(4)]
    together = [output for part in parts for output in part]
    torch.testing.assert_close(together, outputs(tmp_path, earlier), atol=2e-3, rtol=0)


if __name__ == "__main__":
    group = join()
    Path(sys.argv[1], f"{group.rank}.found").write_bytes(pack(outputs(*sys.argv[1:], group)))
