import numpy as np
import pytest

from elmix.principals.heldout.statistics import weighted_median


@pytest.mark.parametrize("columns", [1, 2, 7, 8, 300])
def test_a_weighted_median_is_the_median_of_values_repeated_by_their_weights(columns):
    generator = np.random.default_rng(columns)
    values = generator.normal(size=(20, columns)).round(1) * 10.0 ** np.arange(-10, 10)[:, None]
    weights = generator.integers(0, 4, values.shape)
    weights[:, 0] += 1
    repeated = [np.sort(row.repeat(times)) for row, times in zip(values, weights, strict=True)]
    assert weighted_median(values, 1.0 * weights).tolist() == [r[len(r) // 2] for r in repeated]
