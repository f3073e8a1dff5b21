import csv
import json
import shlex

import pytest
import yaml
from support.commands import SMALL, elmix, refusal, result_of, train
from support.faults import LOSS

from elmix.commands.compose import Composer
from elmix.commands.invocation import Invocation
from elmix.commands.sweep import Choice, require_own_choice
from elmix.distributed.placement import Launch
from elmix.errors import InputError

pytestmark = pytest.mark.usefixtures("in_empty_folder", "no_report")

SWEEP = ["-m", *SMALL, "agents=2", "rounds=4"]


def settings_of(run_dir):
    return yaml.safe_load((run_dir / "config.yaml").read_text())


def table_of(sweep):
    return list(csv.DictReader((sweep / "sweep.csv").read_text().splitlines()))


def test_each_job_gets_one_folder(tmp_path):
    out = train(*SWEEP, "seed=0,1", "principal=fedavg,local").out
    assert "only between jobs with the same seed:" in out and "Best job" not in out
    (sweep,) = tmp_path.glob("*/*/*")
    assert sweep.parts[-3] == "multirun"
    jobs = [settings_of(sweep / str(job)) for job in range(4)]
    assert len({(job["seed"], job["principal"]["_target_"]) for job in jobs}) == 4
    assert not [*sweep.rglob("*.log"), *sweep.rglob(".hydra")]


def test_the_jobs_are_ranked_by_their_heldout_loss(tmp_path):
    out = train(*SWEEP, "agent.lr=1e-6,0.1,1e-3", "run_dir=sweep").out
    table = table_of(tmp_path / "sweep")
    assert [(row["job"], float(row["agent.lr"])) for row in table] == [
        ("1", 0.1),
        ("2", 1e-3),
        ("0", 1e-6),
    ]
    for row in table:
        summary = json.loads((tmp_path / "sweep" / row["job"] / "summary.json").read_text())
        assert all(float(row[key]) == summary[key] for key in ("heldout_loss", "test"))
    *_, first, second, third, _, best, saved = out.splitlines()
    assert [line.split()[1] for line in (first, second, third)] == ["0.1", "0.001", "1e-06"]
    assert (best, saved) == ("Best job: sweep/1", "Table: sweep/sweep.csv")


def test_a_sweep_that_an_error_ends_still_compares_and_keeps_text_as_text(tmp_path):
    rows = [f"{i},{i % 7},{i % 5}.5" for i in range(60)]
    (tmp_path / "rows.csv").write_text("\n".join(["=1+x,[red]y,z", *rows]))
    table = ["data=table", "data.path=rows.csv", "data.target='=1+x','[red]y',absent,z"]
    outcome = elmix("train", "-m", *table, "agents=2", "rounds=1", "run_dir=sweep")
    assert outcome.code == 2 and len(outcome.errors) == 1
    *finished, failed = table_of(tmp_path / "sweep")
    assert {row["data.target"] for row in finished} == {"'=1+x", "[red]y"}
    assert failed["problem"].startswith("failed: ") and "absent" in failed["problem"]
    for text in ("Job sweep/2 failed: ", "with the same data.target:", " [red]y "):
        assert text in outcome.out.partition("held-out loss ")[2]


def test_without_heldout_rows_no_job_is_the_best():
    out = train(*SWEEP, "principal=fedavg,local", "data.heldout_share=0").out
    assert "none is named the best" in out


def test_hydras_keys_name_the_folders(tmp_path):
    train(*SWEEP, "seed=9", "seed=3,4", "hydra.sweep.dir=here", "hydra.sweep.subdir=seed${seed}")
    assert settings_of(tmp_path / "here" / "seed4")["seed"] == 4
    assert "two jobs" in refusal(*SWEEP, "seed=3,4", "run_dir=there", "hydra.sweep.subdir=same")


def test_a_stopped_sweep_goes_on_where_it_was(tmp_path, faults):
    faults.add("SIGTERM", rank=0, round=2, job="1")
    arguments = [*SWEEP, LOSS, "log.every=1,2,3", "run_dir=sweep"]
    stopped = elmix("train", *arguments)
    assert stopped.code == 143
    assert "already holds a sweep" in refusal(*arguments)
    resumed = elmix(*shlex.split(stopped.err.splitlines()[-1])[1:])
    assert resumed.code == 0, resumed.err
    assert "0 has already finished" in resumed.err
    assert "resuming after round" in resumed.err
    first, *others = (result_of(tmp_path / "sweep" / job) for job in "012")
    assert others == [first, first]
    assert "sweep.csv" not in stopped.out and len(table_of(tmp_path / "sweep")) == 3


def test_a_job_that_diverges_does_not_stop_the_rest(tmp_path):
    outcome = elmix("train", *SWEEP, "agent.clip_norm=null", "agent.lr=1e30,0.1", "run_dir=sweep")
    assert outcome.code == 3
    assert "1 of 2 jobs diverged" in outcome.errors[-1]
    assert "Job sweep/0 diverged\nBest job: sweep/1\n" in outcome.out
    assert [row["problem"] for row in table_of(tmp_path / "sweep")] == ["", "diverged"]


def test_bad_input_stops_a_sweep_at_once_and_leaves_nothing(tmp_path):
    table = ["data=table", "data.path=absent.csv", "data.target=y"]
    assert "absent.csv" in refusal("-m", *table, "seed=0,1")
    assert "agent.lr" in refusal(*SWEEP, "agent.lr=0.1,-1", "run_dir=deep/sweep")
    assert "optuna" in refusal(*SWEEP, "agent.lr=interval(0.1,1)")
    assert "cannot be swept" in refusal(*SWEEP, "run_dir=a,b")
    assert not list(tmp_path.iterdir())


def test_a_rank_takes_only_values_that_it_sweeps_itself():
    own = ["principal=glob(k*)", "model.hidden=[2],[3,3]", "agent.lr=interval(0.1,1)", "seed=1"]
    invocation = Invocation(Composer(), own, ["-m"], None)
    job = ["principal=krum", "model.hidden=[3,3]", "agent.lr=0.25"]
    require_own_choice(Choice(job, "0"), invocation, Launch.new())
    for choice in (Choice([*job, "model._target_=my.Net"], "0"), Choice(job, "../0")):
        with pytest.raises(InputError, match=r"my\.Net|outside"):
            require_own_choice(choice, invocation, Launch.new())


def test_optuna_tunes_the_heldout_loss(tmp_path):
    optuna = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "run_dir=tuned"]
    search = [*SWEEP, *optuna, "agent.lr=tag(log,interval(0.001,0.3))"]
    train(*search)
    best = yaml.safe_load((tmp_path / "tuned" / "optimization_results.yaml").read_text())
    losses = {
        settings_of(path.parent)["agent"]["lr"]: json.loads(path.read_text())["heldout_loss"]
        for path in tmp_path.glob("tuned/*/summary.json")
    }
    assert len(losses) == 3
    assert best["best_value"] == min(losses.values()) == losses[best["best_params"]["agent.lr"]]
    assert float(table_of(tmp_path / "tuned")[0]["agent.lr"]) == best["best_params"]["agent.lr"]
    assert train(*search, "resume=true").err.count("has already finished") == 3
