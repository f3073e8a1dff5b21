"""`experiment=auto` on the one loop."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support.commands import result_of, train
from support.ranks import join, run_ranks
from support.training import run, thetas

import elmix
from elmix.commands.compose import compose_config
from elmix.core.serialization import pack, unpack
from elmix.distributed.group import Group
from elmix.tasks.inference import predict
from elmix.training.loop import Training

pytestmark = pytest.mark.usefixtures("no_report")

SITES = list("abcdefgh")
SHORT = ["experiment=auto", "agent.shared_steps=25", "model.width=16", "device=cpu"]
NOISE = 0.3


def curve(u, v):
    return 2 * np.sin(2 * u) + u * v


def made_up(rows, seed):
    """A curve that all sites share, a level of each site's own, and a rare class."""
    generator = np.random.default_rng(seed)
    table = pd.DataFrame(generator.normal(size=(rows, 3)), columns=["u", "v", "w"])
    table["site"] = np.resize(SITES, rows)
    table["height"] = table.site.map(SITES.index)
    truth = curve(table.u, table.v) + table.height
    table["y"] = truth + NOISE * generator.normal(size=rows)
    table["chance"] = 1 / (1 + np.exp(3.5 - 2 * table.u))
    table["sick"] = np.where(generator.random(rows) < table.chance, "yes", "no")
    return table


def on_table(folder, target="y", file="rows.csv"):
    dropped = ",".join(sorted({"y", "sick", "chance", "height"} - {target}))
    keys = [f"data.path={folder}/{file}", f"data.target={target}", f"data.drop=[{dropped}]"]
    return [*SHORT, "data=table", "data.site=site", *keys]


def trained(*settings, group=None):
    training = Training(compose_config(list(settings)), group or Group())
    run(training)
    return training, training.finish()


def honest_error(summary):
    return np.mean([summary.sites[name].test for name in SITES[2:]])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("auto")
    table = made_up(800, 0)
    table.to_csv(folder / "rows.csv", index=False)
    table[~table.site.isin(SITES[:2])].to_csv(folder / "honest.csv", index=False)
    bad = table.site.isin(SITES[:2])
    shuffled = table.y[bad].groupby(table.site).transform(lambda y: y.to_numpy()[::-1])
    table.assign(y=table.y.mask(bad, shuffled)).to_csv(folder / "shuffled.csv", index=False)
    train(*on_table(folder), f"run_dir={folder}/run")
    return folder


def test_joining_pays_where_sites_share_a_curve(folder):
    rows = made_up(2000, 5)  # the run's own 160 test rows say too little
    assert (
        (elmix.load(folder / "run").predict(rows).prediction - rows.y) ** 2
    ).mean() < 3 * NOISE**2
    rows.to_csv(folder / "fresh.csv", index=False)
    for site in trained(*on_table(folder), f"data.test={folder}/fresh.csv")[1].sites.values():
        assert site.test < site.alone < site.naive and site.gain_error > 0
    for site in result_of(folder / "run")["summary"]["sites"].values():
        assert site["train_rows"] == 80, "every row but the test rows trains"


def test_alone_is_what_the_local_principal_gives(folder):
    _, local = trained(*on_table(folder), "principal=local", "measure_alone=false")
    sites = result_of(folder / "run")["summary"]["sites"]
    assert [s["alone"] for s in sites.values()] == pytest.approx(
        [s.test for s in local.sites.values()]
    )


def test_the_held_out_loss_comes_from_members_that_never_saw_the_row(folder):
    """Nothing can be learnt of pure noise, so an honest held-out loss cannot fall below it."""
    table = made_up(160, 1).assign(y=np.random.default_rng(0).normal(size=160))
    table.to_csv(folder / "noise.csv", index=False)
    keys = ["data.test_share=0", "stop.keep_best=false", "stop.no_gain=null", "principal=fedavg"]
    assert trained(*on_table(folder, file="noise.csv"), *keys)[1].heldout_loss > 0.95


def test_probabilities_of_a_rare_class_are_close_to_the_true_ones(folder):
    train(*on_table(folder, "sick"), "data.test_share=0", f"run_dir={folder}/classes")
    rows = made_up(2000, 1)
    run = elmix.load(folder / "classes")
    # All sites are alike, though the nine cases of one have a pattern by chance.
    assert not any(site.own_share for site in run.summary.sites.values())
    said = run.predict(rows).probability_yes
    assert ((said - rows.chance) ** 2).mean() < 0.15 * rows.chance.var()


def test_a_new_site_gets_a_model_with_or_without_side_information(folder, caplog):
    rows = made_up(500, 2).assign(site="new")
    typical = elmix.load(folder / "run").predict(rows).prediction - curve(rows.u, rows.v)
    assert 'site "new" is new' in caplog.text
    assert typical.mean() == pytest.approx(3.5, abs=0.3) and typical.std() < 0.7

    keys = [key.replace("height,", "") for key in on_table(folder)]
    train(*keys, "data.side_columns=height", "data.test_share=0", f"run_dir={folder}/side")
    placed = elmix.load(folder / "side").predict(rows, side={"height": 5.5}).prediction
    assert (placed - curve(rows.u, rows.v)).mean() == pytest.approx(5.5, abs=0.3)


@pytest.fixture(scope="module")
def without(folder):
    return trained(*on_table(folder, file="honest.csv"), "measure_alone=false")[1]


@pytest.mark.parametrize("fault", ["shuffled", "reversed", "nan"])
def test_faulty_sites_do_the_honest_ones_little_harm(folder, without, fault):
    quick = "measure_alone=false"
    if fault == "shuffled":
        _, summary = trained(*on_table(folder, file="shuffled.csv"), quick)
    else:
        _, summary = trained(
            *on_table(folder), quick, "corrupt.sites=[a,b]", f"corrupt.updates={fault}"
        )
    assert honest_error(summary) < 1.5 * honest_error(without)


def test_a_stopped_run_resumes_exactly(folder):
    settings = [*on_table(folder), "agent.shared_steps=4"]
    first, second = (Training(compose_config(settings), Group()) for _ in range(2))
    first.step(), first.step(), first.step()
    second.restore(3, *unpack(pack((first.agent_states(), first.principal_state()))))
    run(first), run(second)
    assert first.finish() == second.finish()
    assert torch.equal(thetas(first), thetas(second))


def test_it_does_not_matter_how_many_sites_one_call_takes(folder, monkeypatch):
    settings = [*on_table(folder), "agent.shared_steps=2", "rounds=2", "participation=0.8"]
    whole, summary = trained(*settings)
    monkeypatch.setattr("elmix.agents.gradients.AT_ONCE", 3 * whole.agents.flat.size)
    in_parts, same = trained(*settings)
    torch.testing.assert_close(thetas(in_parts), thetas(whole))
    assert same.alone == pytest.approx(summary.alone, rel=1e-5)


def test_a_warm_start_keeps_the_knots(folder):
    settings = [*on_table(folder, file="honest.csv"), f"init_from={folder}/run", "agent.lr=1e-9"]
    train(*settings, "rounds=1", "measure_alone=false", f"run_dir={folder}/warm")
    rows = made_up(50, 3).assign(site="c")
    old, new = (elmix.load(folder / name).predict(rows).prediction for name in ("run", "warm"))
    assert new.tolist() == pytest.approx(old.tolist(), abs=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        ["data=digits"],
        ["model=mlp", "data=synthetic", "data.variation=0"],
        ["heldout_at=principal", "data=synthetic"],
    ],
)
def test_the_preset_serves_other_data_models_and_places(settings):
    _, summary = trained("experiment=auto", "agent.shared_steps=10", "agents=3", *settings)
    assert summary.test < 0.3 * summary.naive and summary.alone < summary.naive


def outcome(folder, group=None):
    settings = [*on_table(folder), "dedicated_principal=true", "participation=0.8", "rounds=3"]
    training, summary = trained(*settings, group=group)
    outputs = [predict(agent.model, agent.site.test.x) for agent in training.agents.members]
    scores = summary and torch.tensor([[site.test, site.alone] for site in summary.sites.values()])
    return outputs, scores


def test_ranks_give_the_result_of_one_process(folder):
    run_ranks(4, __file__, folder)
    parts = [unpack((folder / f"{rank}.found").read_bytes()) for rank in range(4)]
    together = [output for outputs, _ in parts for output in outputs], parts[0][1]
    torch.testing.assert_close(together, outcome(folder), atol=2e-3, rtol=0)


if __name__ == "__main__":
    group = join()
    Path(sys.argv[1], f"{group.rank}.found").write_bytes(pack(outcome(sys.argv[1], group)))
