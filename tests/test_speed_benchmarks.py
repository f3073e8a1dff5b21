"""The speed benchmarks reach into the package, so a change there can break them unnoticed."""

import re
import sys
from pathlib import Path

import pytest
from support.commands import run

SCRIPTS = Path(__file__).parents[1] / "benchmarks"


@pytest.mark.parametrize(
    ("command", "ratios"),
    [
        ("bench_round.py --quick --parameters 2000 --ranks 2 --rounds 1", 5),
        ("bench_exchange.py --parameters 2000 --ranks 2 --memory-ranks", 3),
        ("bench_agents.py --agents 4", 7),
    ],
)
def test_a_benchmark_prints_a_ratio_for_each_contender(command, ratios, tmp_path):
    script, *arguments = command.split()
    done = run([sys.executable, SCRIPTS / script, "--repeats", "2", *arguments], tmp_path)
    assert done.code == 0, done.err
    assert len(re.findall(r" ms +\d+\.\d\d×", done.out)) == ratios


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's counts of bytes")
def test_under_masks_a_site_receives_about_as_much_as_it_sends(tmp_path):
    arguments = ["rounds=1", "model.width=32", "--ranks", "4", "--transports", "relay"]
    done = run([sys.executable, SCRIPTS / "bench_masks.py", *arguments], tmp_path)
    assert done.code == 0, done.err
    assert 0.8 < float(re.findall(r"masked a site sends .* MB \((\S+)×\)", done.out)[0]) < 1.2


def test_the_benchmark_of_many_sites_reports_a_peak(tmp_path):
    arguments = ["--sites", "3", "--runs", "heldout"]
    done = run([sys.executable, SCRIPTS / "bench_sites.py", *arguments], tmp_path)
    assert done.code == 0, done.err
    assert float(re.findall(r"peak +(\S+) GB", done.out)[0]) > 0
