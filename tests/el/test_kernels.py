import math

import numpy as np
import pytest
import torch

import elmix
from elmix.el.kernels import kernel_matrix

KERNELS = ["gaussian", "epanechnikov", "tricube", "uniform"]
SIDE = np.random.default_rng(0).normal(size=(12, 2))

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("kernel", "values"),
    [
        ("gaussian", [1, math.exp(-1 / 8), math.exp(-1 / 2), math.exp(-2)]),
        ("epanechnikov", [1, 3 / 4, 0, 0]),
        ("tricube", [1, (7 / 8) ** 3, 0, 0]),
        ("uniform", [1, 1, 1, 0]),
    ],
)
def test_each_kernel_at_known_distances(kernel, values):
    s = [[0, 0], [0, 5], [10, 0], [12, 16]]
    np.testing.assert_allclose(kernel_matrix(s, kernel, 10)[0], values)
    w = elmix.kernel_weights(s, kernel, bandwidth=10)
    assert w.dtype == torch.float64
    np.testing.assert_allclose(w[0], np.array(values) / sum(values))
    np.testing.assert_allclose(w.sum(dim=1), 1)


@pytest.mark.parametrize(
    ("kernel", "variance"),
    [("gaussian", 1), ("epanechnikov", 1 / 5), ("tricube", 35 / 243), ("uniform", 1 / 3)],
)
def test_auto_is_silvermans_rule_at_the_kernels_own_width(kernel, variance):
    s = SIDE[:, 0]
    bandwidth = (4 / 3 / len(s)) ** 0.2 * s.std(ddof=1) / math.sqrt(variance)
    np.testing.assert_allclose(
        elmix.kernel_weights(s, kernel), elmix.kernel_weights(s, kernel, bandwidth)
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_auto_ignores_units_offsets_and_constant_columns(kernel):
    nearly_constant = np.resize([0.3, 0.1 + 0.2], 12)
    columns = [SIDE[:, 0] * 1e300, (SIDE[:, 1] + 50) * 1e-300, np.zeros(12), nearly_constant]
    np.testing.assert_allclose(
        elmix.kernel_weights(np.transpose(columns), kernel),
        elmix.kernel_weights(SIDE, kernel),
        atol=1e-12,
    )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("k", "d"), [(2, 1), (2, 9), (6, 4), (25, 4), (6, 50)])
def test_auto_gives_most_sites_a_neighbour(kernel, k, d):
    matrix = kernel_matrix(np.random.default_rng(k).normal(size=(k, d)), kernel, "auto")
    assert ((matrix - torch.eye(k)).amax(dim=1) > 0.1).sum() >= k / 2


@pytest.mark.parametrize("s", [[7], [3, 3, 3], [[1, 2], [1, 2]], np.zeros((4, 0))])
def test_sites_that_cannot_be_told_apart_get_uniform_weights(s):
    assert elmix.kernel_weights(s).tolist() == [[1 / len(s)] * len(s)] * len(s)


@pytest.mark.parametrize("kernel", KERNELS)
def test_widening(kernel):
    assert torch.equal(kernel_matrix(SIDE, kernel, 0.5, widen=2), kernel_matrix(SIDE, kernel, 1))
    assert (kernel_matrix(SIDE, kernel, "auto", widen=math.inf) == 1).all()
    assert torch.equal(kernel_matrix(SIDE, kernel, 1e-300, widen=1e-300), torch.eye(12).double())


def test_side_information_is_left_as_it_was():
    s = torch.tensor(SIDE, requires_grad=True)
    assert torch.equal(elmix.kernel_weights(s), elmix.kernel_weights(SIDE.tolist()))
    assert s.tolist() == SIDE.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": "gausian"}, 'did you mean "gaussian"'),
        ({"kernel": None}, "kernel must be one of"),
        *[
            ({"bandwidth": bad}, 'bandwidth must be a positive number or "auto"')
            for bad in (0, -1, math.nan, "silverman", None, True, [1, 2])
        ],
        ({"s": []}, "k ≥ 1"),
        ({"s": 3.0}, "s must have shape"),
        ({"s": np.zeros((2, 2, 2))}, r"got shape \(2, 2, 2\)"),
        ({"s": [[0, 1], [math.nan, 2]]}, r"s\[1, 0\] is nan"),
        ({"s": ["north", "south"]}, "got text"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(elmix.InputError, match=message):
        elmix.kernel_weights(**{"s": [0, 1], **arguments})
