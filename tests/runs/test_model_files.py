import sys
from pathlib import Path

from support.ranks import join, run_ranks
from support.training import make

from elmix.runs.model_files import find_models, save_models


def test_rank_0_collects_the_models_from_other_folders_only_when_asked(tmp_path):
    run_ranks(2, __file__, tmp_path)

    def files(folder):
        return {path.name: path.read_bytes() for path in (tmp_path / folder / "models").iterdir()}

    assert list(find_models(tmp_path / "kept0")[1]) == ["0", "1", "2"]
    assert list(find_models(tmp_path / "kept1")[1]) == ["3", "4"]
    assert files("collected0") == files("kept0") | files("kept1") == files("shared")


if __name__ == "__main__":
    group, root = join(), Path(sys.argv[1])
    training = make(group, agents=5)
    training.step()
    for folder in (f"kept{group.rank}", f"collected{group.rank}", "shared"):
        parts = (training.config, training.federation, training.models(), group)
        save_models(root / folder, *parts, collect="kept" not in folder)
