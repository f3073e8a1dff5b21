"""The time of a round through the tunnel, and how many round trips it takes one after another.

    sudo .venv/bin/python benchmarks/bench_round_trips.py [key=value ...]
    sudo .venv/bin/python benchmarks/bench_round_trips.py --fit --delays 0 40   # a whole fit

A coordinator and three sites train in network namespaces (see namespaces.py for what that needs).
A round trip is from a site to the coordinator and back, so one between two sites counts as two.
The count is the slope of a round's time against the delay, which includes every wait for the
network: gloo's handshakes, TCP's windows and the relay through the coordinator.
"""

import argparse
import re
import shlex
import sys
import time
from itertools import pairwise
from statistics import linear_regression, mean, quantiles

from namespaces import FIT, SETTINGS, Delay, Machine, federation, isolate, wait_for

WARM_UP = 10
# By default every 50 rounds hold five evaluations and two checkpoints.
ROUNDS = 50


def time_rounds(hub: Machine, sites: list[Machine], run_dir: str, settings: str) -> list[float]:
    """Milliseconds from each line of the coordinator's metrics to the next."""
    settings = f"{settings} rounds={WARM_UP + ROUNDS}"
    ranks = {machine: machine.launch("train", run_dir, settings) for machine in (hub, *sites)}
    metrics = hub.home / run_dir / "metrics.jsonl"
    ends: list[float] = []

    def has_ended() -> bool:
        done = metrics.read_bytes().count(b"\n") if metrics.exists() else 0
        ends.extend([time.monotonic()] * (done - len(ends)))
        return done == WARM_UP + ROUNDS

    wait_for(has_ended, ranks)
    for machine, rank in ranks.items():
        if rank.wait():
            sys.exit(machine.log())
    return [1e3 * (end - start) for start, end in pairwise(ends[WARM_UP - 1 :])]


def time_fit(hub: Machine, sites: list[Machine], run_dir: str, settings: str) -> str:
    """From the start of the commands to the end of the last."""
    start = time.monotonic()
    ranks = {machine: machine.launch("fit", run_dir, settings) for machine in (hub, *sites)}
    for machine, rank in ranks.items():
        if rank.wait():
            sys.exit(machine.log())
    seconds = time.monotonic() - start
    sent = [line for line in sites[-1].lines(f"{run_dir}/sent.jsonl") if line.get("masked")]
    megabytes = sum(line["bytes"] for line in sent) / 1e6
    return f"{seconds:.0f} s, in which a site sends {megabytes:.0f} MB in {len(sent)} masked sums"


def ping(site: Machine) -> float:
    """The least round trip to the coordinator through the tunnel, in milliseconds."""
    site.run("ping -c 1 -w 20 10.83.0.1")
    return float(re.findall(r"= ([\d.]+)/", site.run("ping -c 5 -i 0.2 10.83.0.1"))[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delays", type=int, nargs="+", default=[40, 80, 600], help="round trips")
    parser.add_argument("--exchanges", nargs="+", default=["all_gather", "sharded"])
    parser.add_argument("--fit", action="store_true", help="time a whole `elmix fit` instead")
    parser.add_argument("overrides", nargs="*", metavar="key=value")
    args = parser.parse_args()
    isolate(3600)
    hub, sites, members = federation(3)
    for machine in (hub, *sites):
        machine.join(members)
    link = Delay(hub, 0)  # every packet crosses the coordinator's link

    if args.fit:
        for delay in args.delays:
            link.round_trip_ms.value = delay
            measured = min(ping(site) for site in sites)
            took = time_fit(hub, sites, f"fit-{delay}", f"{FIT} {shlex.join(args.overrides)}")
            print(f"fit, round trip of {delay} ms (ping {measured:.0f}): {took}", flush=True)
        return
    for exchange in args.exchanges:
        settings = f"{SETTINGS} stop.tolerance=0 exchange={exchange} {shlex.join(args.overrides)}"
        plain, means = [], []
        for delay in args.delays:
            link.round_trip_ms.value = delay
            measured = min(ping(site) for site in sites)
            times = time_rounds(hub, sites, f"{exchange}-{delay}", settings)
            plain.append(quantiles(times)[0])  # no evaluation, no checkpoint and little noise
            means.append(mean(times))
            print(
                f"{exchange}, round trip of {delay} ms (ping {measured:.0f}): a round takes"
                f" {plain[-1]:.0f} ms at the lower quartile, and {means[-1]:.0f} ms in the mean",
                flush=True,
            )
        if len(set(args.delays)) > 1:
            usual, overall = (linear_regression(args.delays, y).slope for y in (plain, means))
            print(f"{exchange}: {usual:.1f} round trips, and {overall:.1f} in the mean")


if __name__ == "__main__":
    main()
