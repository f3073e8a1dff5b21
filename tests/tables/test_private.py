"""No site gets another's own values as text. Run as a script, this file is one rank."""

import os
import sys
from pathlib import Path

import pytest
from support.commands import TORCHRUN, free_port, run
from support.tables import features, load, made_up_rows, warned, write, write_folder

import elmix
from elmix.tables.encoding import RowEncoder
from elmix.tables.notes import kept_notes
from elmix.tables.schema.hashing import hashed

SITES = ["a", "b", "c"]
# No rule could know "seen_by" for names. Each site has two of its own, and all have "locum".
ROWS = [
    row
    | {"seen_by": ["locum", f"Secret{row['site']}One", f"Secret{row['site']}Two"][index // 3 % 3]}
    | {"CONTACTLASTNAME": f"Secret{index % 2}", "price": row["price"] + 9_000 * (index // 3 % 3)}
    | ({"income": "Secret stray"} if index == 8 else {})
    for index, row in enumerate(made_up_rows(135, SITES))
]


def be_a_rank():
    from elmix.commands.train import main
    from elmix.distributed import group

    pack = group.pack

    def record(message):
        packed = pack(message)
        with Path(f"{os.environ['RANK']}.sent").open("ab") as file:
            file.write(packed)
        return packed

    group.pack = record  # every message is packed for the wire
    with Path(f"{os.environ['RANK']}.log").open("w") as log:
        os.dup2(log.fileno(), 1), os.dup2(log.fileno(), 2)
    main(sys.argv[1:])


def on_two_ranks(folder, rows):
    """Rank 0 hosts a and b, and rank 1 hosts c. The exit code, and every file that they wrote."""
    write_folder(folder / "sites", rows)
    settings = "data=table data.path=sites data.target=price rounds=2 device=cpu run_dir=run"
    ranks = ["--nproc-per-node=2", f"--master-port={free_port()}", __file__]
    code = run([*TORCHRUN, *ranks, *settings.split()], folder).code
    written = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".csv")
    return code, {path.name: path.read_bytes() for path in written}


def test_no_message_log_or_file_of_a_run_holds_a_sites_own_value(tmp_path):
    code, files = on_two_ranks(tmp_path, ROWS)
    assert code == 0, files["0.log"]
    assert {"summary.json", "report.html", "1.log"} <= set(files)
    assert all(b"locum" in files[name] for name in ("0.sent", "1.sent", "a.safetensors"))
    assert [name for name, content in files.items() if b"secret" in content.lower()] == []

    rows = [ROWS[2] | {"seen_by": name} for name in ("SecretcOne", "SECRETCONE", "new", None)]
    own, in_capitals, new, missing = elmix.load(tmp_path / "run").predict(rows).prediction
    assert own == in_capitals != new == missing


def test_under_fit_only_a_sites_own_model_file_holds_its_value(tmp_path):
    write_folder(tmp_path / "sites", ROWS)
    settings = "experiment=auto data=table data.path=sites data.target=price rounds=1 run_dir=run"
    ranks = ["--nproc-per-node=3", f"--master-port={free_port()}", __file__]
    outcome = run([*TORCHRUN, *ranks, *settings.split(), "model.width=4", "device=cpu"], tmp_path)
    assert outcome.code == 0, (tmp_path / "0.log").read_text()
    written = (path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".csv")
    files = {path: path.read_bytes().lower() for path in written}
    for site in SITES:
        label = f"secret{site}one"
        holders = [path.name for path, content in files.items() if label.encode() in content]
        assert holders == [f"{site}.safetensors"]
        assert not any(hashed("seen_by", label, False)[1:].encode() in c for c in files.values())

    rows = [ROWS[2] | {"seen_by": name} for name in ("SecretcOne", "SecretaOne", None)]
    own, others, missing = (
        elmix.load(tmp_path / "run/models/c.safetensors").predict(rows).prediction
    )
    assert own != others == missing


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("save", [write, write_folder])
def test_hashed_categories_keep_an_input_each(tmp_path, save, version):
    site = "site" if save is write else None
    options = {"site": site, "rules_version": version, "drop": "CONTACTLASTNAME"}
    federation = load(save(tmp_path / "t", ROWS), **options)
    assert "Secret" not in f"{federation.encoding} {kept_notes(federation.notes)}"
    assert len(features(federation)["seen_by"]["categories"]) == 7
    encoder = RowEncoder.from_json(federation.encoding)
    inputs = encoder.encode(encoder.read(ROWS[:9]))
    own = inputs[:, [f.name == "seen_by" for f in encoder.features for _ in range(f.width)]]
    assert own.sum(1).tolist() == [1] * 9
    assert sorted(own.sum(0).tolist()) == [1] * 6 + [3]


def test_values_of_the_test_table_stay_out_of_the_summary(tmp_path):
    test = [ROWS[0], ROWS[1] | {"seen_by": "Secret new"}, ROWS[2] | {"drink": "Secret class"}]
    options = {"target": "drink", "test": write(tmp_path / "test.csv", test)}
    federation = load(write(tmp_path / "t.csv", ROWS), **options)
    assert "Secret new" in warned(federation)
    assert "Secret class" in warned(federation)
    assert "Secret" not in str(kept_notes(federation.notes))


def test_a_class_of_one_site_is_named_with_a_warning(tmp_path):
    federation = load(write(tmp_path / "t.csv", ROWS), target="seen_by")
    assert 'the classes that only one site has: "SecretaOne"' in warned(federation)


if __name__ == "__main__":
    be_a_rank()
