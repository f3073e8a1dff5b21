"""For runs whose pictures no test looks at. Drawing takes longer than a small run does."""


def skip_drawing(patch):
    """`patch` is a `pytest.MonkeyPatch`."""
    patch.setattr("elmix.training.run._write_report", lambda run_dir: None)
    patch.setattr("elmix.report.tensorboard._picture", lambda mixing, names: (b"", 0, 0))
