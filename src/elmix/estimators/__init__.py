"""`elmix.fit` as scikit-learn estimators."""
