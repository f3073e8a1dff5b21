"""One departure of `benchmarks/soak.py masks`: a site dies in a masked sum, and returns."""

import json
import multiprocessing
import random
import re
import signal
import sys
from pathlib import Path

from support.commands import run

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def test_a_site_lost_in_a_sum_returns_under_new_keys(tmp_path):
    done = run([sys.executable, __file__], tmp_path)
    assert done.code == 0, done.out + done.err
    assert int(re.findall(r"of which (\d+) broke off", done.out)[0]) > 0
    lost, stayed = (
        [json.loads(line) for line in (home / "run" / "sent.jsonl").read_text().splitlines()]
        for home in (tmp_path / "2", tmp_path / "1")
    )
    assert not list(tmp_path.glob("*/run/sent-start-*"))
    shares = map(json.loads, (tmp_path / "2" / "sums.jsonl").read_text().splitlines())
    assert all(share["digest"] for share in shares if share.get("what") == "gradient")  # not zeros
    kinds = [line.get("what") for line in lost]
    assert kinds.count("greeting") == 2 and kinds.count("ColumnSurvey") == 1
    ours, theirs = (
        [line["value"] for line in lines if line.get("note") == "fingerprint"]
        for lines in (lost, stayed)
    )
    assert len(set(theirs)) == len(theirs) >= 2 and set(ours) <= set(theirs)
    assert (ours[0], ours[-1]) == (theirs[0], theirs[-1])


def lose_a_site():
    sys.path.append(str(BENCHMARKS))
    from soak_departures import IN_A_SUM, MASKED, Run, depart_and_return
    from soak_masks import check_sums

    soak = Run(MASKED, Path.cwd(), "rounds=1000000", "min_sites=3", pace=0.1)
    try:
        soak.wait_until(soak.rounds)
        depart_and_return(soak, 2, IN_A_SUM, random.Random(1))
        last = len(soak.rounds()) + 2
        soak.wait_until(lambda: len(soak.rounds()) >= last)
        soak.ranks[0].terminate()
        soak.end(128 + signal.SIGTERM)
    finally:
        for process in multiprocessing.active_children():
            process.kill()
    assert check_sums(Path.cwd())


if __name__ == "__main__":
    lose_a_site()
