"""The supervisor, with ranks that are small scripts."""

import os

import pytest

from elmix.config.schema import Config
from elmix.distributed.launcher import launch_ranks
from elmix.distributed.placement import Launch
from elmix.errors import ElmixError

# Rank 1 ends as it is told to, and rank 0 would wait for ever.
RANKS = """
import os, signal, sys
if os.environ["RANK"] == "0":
    signal.pause()
with open(sys.argv[1], "a") as file:
    file.write(os.environ["WORLD_SIZE"])
os.kill(os.getpid(), signal.SIGKILL) if sys.argv[2] == "killed" else sys.exit(7)
"""


@pytest.mark.parametrize(
    ("end", "message"), [("killed", "was ended by SIGKILL"), ("exits", "exited with code 7")]
)
def test_a_rank_that_dies_without_a_word_is_named_after_the_last_restart(tmp_path, end, message):
    config = Config.parse({"launch": {"nproc": 2, "max_restarts": 2}})
    starts, environment = tmp_path / "starts", dict(os.environ)
    with pytest.raises(ElmixError, match=f"^rank 1 {message}$"):
        launch_ranks(["-c", RANKS, str(starts), end], config, Launch.new())
    assert starts.read_text() == "222"
    assert dict(os.environ) == environment
