"""An exported file, used as the manual says."""

import json

import numpy as np
import onnx
import onnxruntime
import pandas as pd


def outputs_of(path, rows):
    session, feed = onnxruntime.InferenceSession(path), {}
    for each in session.get_inputs():
        column = rows[each.name if each.name in rows else each.name.removeprefix("input_")]
        if column.dtype.kind == "M":
            column = (column - pd.Timestamp("1970-01-01")) / pd.Timedelta(1, "D").as_unit("s")
        is_text = each.type == "tensor(string)"
        feed[each.name] = (column.astype("string").fillna("") if is_text else column).to_numpy(
            object if is_text else float
        )
    names = [each.name for each in session.get_outputs()]
    about = session.get_modelmeta().custom_metadata_map
    return dict(zip(names, session.run(None, feed), strict=True)), {
        key: json.loads(value) for key, value in about.items()
    }


def assert_agrees(path, rows, predicted):
    onnx.checker.check_model(path, full_check=True)
    found, about = outputs_of(path, rows)
    if "classes" in about:
        assert found["prediction"].tolist() == predicted.prediction.tolist()
        found = found["probabilities"]
        predicted = predicted[[f"probability_{label}" for label in about["classes"]]]
    else:
        found = found["prediction"].reshape(predicted.shape)
    np.testing.assert_allclose(found, predicted, rtol=0, atol=1e-4)
