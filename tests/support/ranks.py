"""Running a script as real ranks, joined by gloo on loopback."""

import atexit
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from support.patience import PATIENCE, eventually, kill_family

TESTS = Path(__file__).parents[1]


def run_ranks(nproc, script, *args, timeout=PATIENCE):
    """Run the script once for each rank. Fails if any rank does; returns each one's output."""
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, f"{rank}.log") for rank in range(nproc)]
        shared = {
            **os.environ,
            "WORLD_SIZE": str(nproc),
            "TEST_STORE": str(Path(folder, "store")),
            "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
            "OMP_NUM_THREADS": "1",
            "PYTHONPATH": os.pathsep.join([str(TESTS), *filter(None, [os.getenv("PYTHONPATH")])]),
        }
        ranks, codes = [], []

        def is_over():
            codes[:] = [rank.poll() for rank in ranks]
            return any(codes) or None not in codes

        try:
            for rank, log in enumerate(logs):
                with log.open("w") as output:
                    command = [sys.executable, str(script), *map(str, args)]
                    env = {**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)}
                    ranks.append(subprocess.Popen(command, env=env, stdout=output, stderr=output))
            eventually(is_over, 0.05, timeout)
        finally:
            for process in ranks:
                kill_family(process)
        outputs = [log.read_text() for log in logs]
    assert codes == [0] * nproc, f"exit codes {codes}\n" + "\n-----\n".join(outputs)
    return outputs


def join(device="cpu"):
    """Inside a script started by `run_ranks`: the group of all its ranks."""
    import torch
    import torch.distributed as dist

    from elmix.distributed.group import Group

    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    if device == "cuda":
        device = f"cuda:{rank}"
        torch.cuda.set_device(device)
    store = dist.FileStore(os.environ["TEST_STORE"], size)
    backend = "gloo" if device == "cpu" else "nccl"
    dist.init_process_group(backend, store=store, rank=rank, world_size=size)
    atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return Group(dist.group.WORLD, device)
