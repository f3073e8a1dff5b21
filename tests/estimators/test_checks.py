"""scikit-learn's own checks. It skips that of the array API unless asked."""

from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

import elmix

TINY = {
    "rounds": 1,
    "agent__shared_steps": 1,
    "measure_alone": False,
    "data__refit": False,
    "device": "cpu",
}
EXCUSED = {
    "check_sample_weight_equivalence_on_dense_data": "a weight of 2 is not two rows of evidence"
}


@parametrize_with_checks(
    [elmix.Regressor(**TINY), elmix.Classifier(**TINY)], expected_failed_checks=lambda _: EXCUSED
)
def test_scikit_learns_check(estimator, check):
    # These ask for an R² of 0.5 or an accuracy of 0.83, which takes more than one step.
    if check.func.__name__ in ("check_regressors_train", "check_classifiers_train"):
        estimator = clone(estimator).set_params(agent__shared_steps=15)
    check(estimator)
