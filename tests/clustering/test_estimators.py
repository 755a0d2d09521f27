"""The estimators, inside the real scikit-learn."""

import pickle
import traceback

import geoopt
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone, is_clusterer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

from tests.support.points import cloud, line
from torch_hypcore import HyperbolicKCenter, HyperbolicKMeans, geometry, kcenter, kmeans

CLASSES = np.arange(120) % 3
X = geometry.from_origin(cloud(3, 4, 5, inner=5)[CLASSES], cloud(120, 4, 0.5, seed=1)).numpy()
BOTH = pytest.mark.parametrize("kind", [HyperbolicKMeans, HyperbolicKCenter])


def test_they_give_what_the_functions_give():
    weights = np.linspace(0, 2, len(X))
    means, expected = (
        HyperbolicKMeans(4).fit(X, sample_weight=weights),
        kmeans(X, 4, sample_weight=weights),
    )
    np.testing.assert_array_equal(means.cluster_centers_, expected.centers)
    assert (
        -means.score(X, sample_weight=weights) == pytest.approx(expected.inertia) == means.inertia_
    )
    cover, expected = HyperbolicKCenter(4, outliers=5).fit(X), kcenter(X, 4, outliers=5)
    np.testing.assert_array_equal(cover.labels_, expected.labels)
    assert (-cover.score(X), cover.radius_, cover.lower_bound_) == (expected.radius, *expected[2:4])


@BOTH
def test_predict_is_the_least_of_transform_for_any_kind_of_array(kind):
    model = pickle.loads(pickle.dumps(kind(3, c=0.9).fit(X.tolist())))
    distances = model.transform(X)
    np.testing.assert_allclose(
        distances, geometry.pairwise_distance(X, model.cluster_centers_, c=0.9)
    )
    np.testing.assert_array_equal(distances.argmin(1), model.labels_)
    assert torch.equal(model.predict(torch.from_numpy(X).float()), torch.from_numpy(model.labels_))
    assert isinstance(kind(3).fit(torch.from_numpy(X)).predict(X), np.ndarray)


@BOTH
def test_a_pipeline_a_clone_and_a_grid_search(kind):
    model = kind(2, manifold=geoopt.PoincareBall())
    assert is_clusterer(model)
    assert clone(model).get_params()["n_clusters"] == 2
    assert GridSearchCV(model, {"n_clusters": [1, 3]}, cv=2).fit(X).best_params_ == {
        "n_clusters": 3
    }
    lift = FunctionTransformer(geometry.expmap0)
    tangents = geometry.logmap0(X)
    labels = make_pipeline(lift, kind(3)).fit(tangents).predict(tangents)
    assert len(set(zip(labels, CLASSES, strict=True))) == 3
    classifier = make_pipeline(lift, kind(3), LogisticRegression()).fit(tangents, CLASSES)
    assert classifier.score(tangents, CLASSES) == 1
    assert len(classifier[1].get_feature_names_out()) == 3
    with pytest.raises(NotFittedError, match="call fit"):
        clone(model).predict(X)


@BOTH
def test_the_manifold_of_the_fitted_tensor_serves_later_rows(kind):
    rows = torch.from_numpy(X) * 2
    model = kind(3).fit(geoopt.ManifoldTensor(rows, manifold=geoopt.PoincareBall(0.25)))
    assert model.score(rows) == pytest.approx(kind(3, c=0.25).fit(rows).score(rows), rel=1e-3)


def test_random_state_varies_the_starts():
    x = cloud(500, 8).numpy()
    labels = [
        HyperbolicKMeans(6, random_state=state).fit_predict(x).tolist()
        for state in (1, 1, np.random.RandomState(0))
    ]
    assert labels[0] == labels[1] != labels[2]


@BOTH
def test_they_pass_every_check_of_scikit_learn(kind):
    model = kind(2, c=1e-6)  # the checks' rows reach to about 150, and this ball to 1,000
    estimator_checks.check_estimator(model, on_skip=None)
    estimator_checks.check_dataframe_column_names_consistency(kind.__name__, model)


CHECKS_OUTSIDE_THE_BALL = [
    "check_all_zero_sample_weights_error",
    "check_clustering",
    "check_dict_unchanged",
    "check_dont_overwrite_parameters",
    "check_dtype_object",
    "check_estimators_dtypes",
    "check_estimators_fit_returns_self",
    "check_estimators_nan_inf",
    "check_estimators_overwrite_params",
    "check_estimators_pickle",
    "check_f_contiguous_array_estimator",
    "check_fit2d_1feature",
    "check_fit2d_1sample",
    "check_fit2d_predict1d",
    "check_fit_check_is_fitted",
    "check_fit_idempotent",
    "check_fit_score_takes_y",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_n_features_in",
    "check_n_features_in_after_fitting",
    "check_pipeline_consistency",
    "check_positive_only_tag_during_fit",
    "check_readonly_memmap_input",
    "check_sample_weight_equivalence_on_dense_data",
    "check_sample_weights_list",
    "check_sample_weights_not_an_array",
    "check_sample_weights_not_overwritten",
    "check_sample_weights_pandas_series",
    "check_sample_weights_shape",
    "check_transformer_data_not_an_array",
    "check_transformer_general",
    "check_transformer_preserve_dtypes",
]


@BOTH
def test_with_the_defaults_only_checks_with_rows_outside_the_unit_ball_fail(kind):
    expected = dict.fromkeys(CHECKS_OUTSIDE_THE_BALL, "its rows lie outside the unit ball")
    results = estimator_checks.check_estimator(
        kind(), expected_failed_checks=expected, on_skip=None
    )
    for result in results:
        if result["check_name"] in expected:
            assert result["status"] == "xfail"
            causes = traceback.format_exception(result["exception"])
            assert "is not inside the ball" in "".join(causes)


@BOTH
@pytest.mark.parametrize("columns", [list("abcd"), None])
def test_columns_in_another_order_are_refused(kind, columns):
    frame = pd.DataFrame(X, columns=columns)
    model = kind(3).fit(frame)
    np.testing.assert_array_equal(model.predict(frame), model.labels_)
    for method in (model.predict, model.transform, model.score):
        with pytest.raises(ValueError, match="same order"):
            method(frame.iloc[:, ::-1])
    assert not hasattr(model.fit(torch.from_numpy(X)), "feature_names_in_")


@BOTH
def test_rows_that_are_no_points_are_refused_and_leave_it_unfitted(kind):
    model, rows = kind(3).fit(X), X.copy()
    rows[7, 1] = np.nan
    for bad, words in ((rows, "row 7"), (2 * X, "row 0"), (np.ma.masked_greater(X, 0), "mask")):
        with pytest.raises((TypeError, ValueError), match=words):
            model.fit(bad)
    with pytest.raises(NotFittedError):
        model.predict(X)


@BOTH
@pytest.mark.parametrize("places", [(0, 0, 0, 2, 2, 2, 5, 5), (0, 2, 5), (0, 2, 5, 5)], ids=len)
def test_too_few_distinct_rows_are_counted_and_labelled_as_predict_does(kind, places):
    x = line(*places).numpy()
    with pytest.warns(UserWarning, match="only 3 distinct rows") as caught:
        model = kind(5).fit(x)
    assert len(caught) == 1
    np.testing.assert_array_equal(model.labels_, model.predict(x))


@BOTH
def test_a_pickle_that_knows_nothing_of_columns_predicts(kind):
    """It holds what earlier releases kept of a fit, beside the parameters."""
    fitted, old = kind(3).fit(X), kind(3)
    kept = "cluster_centers_", "labels_", "n_features_in_", "_n_features_out", "_carried_manifold"
    vars(old).update({name: vars(fitted)[name] for name in kept})
    model = pickle.loads(pickle.dumps(old))
    np.testing.assert_array_equal(model.predict(pd.DataFrame(X)), fitted.labels_)
