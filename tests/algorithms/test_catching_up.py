"""`agent.catch_up`: sites that rest or are lost still get sound parameters of their own."""

import json
import signal

import pytest
from support.sites import Sites
from support.sloped import NOISE, QUICK, sloped, training_on
from support.training import run

SOUND = 3 * NOISE**2


def test_sites_outside_the_sample_get_sound_models(tmp_path):
    sloped(150, 0, range(8)).to_csv(tmp_path / "rows.csv", index=False)
    training = training_on(tmp_path / "rows.csv", "participation=0.25", "agent.shared_steps=25")
    while not training.done:
        training.step()
        assert 3 <= (training.history.weights > 0).sum() < 8  # two would not hide each other
    assert max(site.test for site in training.finish().sites.values()) < 2 * SOUND


def test_the_sample_is_drawn_from_the_sound_sites(tmp_path):
    sloped(150, 0, range(5)).to_csv(tmp_path / "rows.csv", index=False)
    broken = "corrupt.sites=[s0,s1]", "corrupt.updates=nan", "agent.shared_steps=1"
    training = training_on(tmp_path / "rows.csv", "participation=0.2", "rounds=3", *broken)
    run(training)
    assert (training.history.weights > 0).tolist() == [False, False, True, True, True]


@pytest.mark.parametrize("returns", ["in the last round", "after the end"])
def test_a_site_lost_at_the_start_gets_a_sound_model(tmp_path, returns):
    for rank in range(4):
        (tmp_path / str(rank) / "data").mkdir(parents=True)
        rows = sloped(200, rank, [rank]).drop(columns="site")
        rows.to_csv(tmp_path / str(rank) / "data" / f"s{rank}.csv", index=False)
    settings = [*QUICK, "data.path=data", "agent.shared_steps=20", "rounds=6", "min_sites=3"]

    def summary():
        return json.loads((tmp_path / "0" / "run" / "summary.json").read_text())

    with Sites(tmp_path, 4, lambda rank: [*settings, "measure_alone=false"]) as sites:
        *ranks, lost = sites.start_all()
        sites.run_to(1)
        lost.send(signal.SIGKILL)
        if returns == "in the last round":
            sites.run_to(4)
            ranks.append(sites.start(3))
            (tmp_path / "0" / "await a return").touch()
        sites.allow(6)
        assert {rank.finish().code for rank in ranks} == {0}
        if returns == "after the end":
            assert summary()["sites"]["s3"]["test"] is None and summary()["test"] < SOUND
            assert "unfinished and untested" in summary()["warnings"][0]
            assert {rank.finish().code for rank in sites.start_all("resume=true")} == {0}
    assert summary()["sites"]["s3"]["rounds_absent"] >= 4
    assert summary()["sites"]["s3"]["test"] < SOUND
