"""`FreeKnotRegressor`, by scikit-learn's own checks and in its tools."""

import pickle

import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

from experiments.constrained import oracle
from jaxspline.interop.sklearn import FreeKnotRegressor

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0, 10, (60, 1))
Y = np.clip(X[:, 0], 3, 7) + RANDOM.normal(0, 0.05, 60)


class OnOneFeature(FreeKnotRegressor):
    """The checks' data have several features. With this, they test what lies beyond that."""

    def _feature(self, X):
        return X[:, min(4, X.shape[1] - 1)]  # the one on which their regression depends


def failures(estimator):
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    assert sum(result["status"] == "passed" for result in results) > 15
    return {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


def test_only_the_checks_that_need_several_features_fail():
    for name, error in failures(FreeKnotRegressor(degree=1, iterations=4)).items():
        assert "takes one feature" in f"{error} {error.__cause__} {error.__context__}", name


def test_those_pass_on_one_of_their_features():
    assert failures(OnOneFeature(degree=1, iterations=4)) == {}


def test_it_is_scipys_constrained_fit_and_keeps_its_shape_beyond_the_data():
    weights = RANDOM.uniform(0.5, 2, 60)
    model = FreeKnotRegressor(4, degree=1, shape="increasing").fit(X, Y, weights)
    np.testing.assert_allclose(model.knots_[1:-1], [3, 7], atol=0.1)
    options = {"shape": "increasing", "weights": np.sqrt(weights)}
    theirs = oracle.constrained_spline(X[:, 0], Y, model.knots_, 1, **options)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), theirs(X[:, 0]))
    np.testing.assert_allclose(model.predict([[-100], [100]]), theirs.c[[0, -1]])
    assert cross_val_score(model, X, Y, cv=3).min() > 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_knots": 4, "max_error": 1}, "chooses the number of knots"),
        ({"n_knots": 61, "degree": 1, "iterations": 0}, "fewer samples"),
        ({"shape": "round"}, "shape must be"),
    ],
)
def test_what_cannot_be_fitted_is_an_error(options, message):
    with pytest.raises(ValueError, match=message):
        FreeKnotRegressor(**options).fit(X, Y)
