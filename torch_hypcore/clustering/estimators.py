"""`kmeans` and `kcenter` behind scikit-learn's interface. They also work without scikit-learn."""

from __future__ import annotations

import reprlib
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .. import geometry
from .._util.checks import whole_number
from .._util.interop import column_names, to_array, to_numpy, to_tensor
from ..geometry.space import Coordinates, Curvature, check_carried, resolve_space
from ..ops.backend import Backend
from ..selection.outliers import Outliers
from .assign import Assignment, assign
from .centers import read_weights
from .kcenter import kcenter
from .kmeans import kmeans, warn_few_rows

if TYPE_CHECKING:
    from geoopt import Manifold

_BASES: tuple[type, ...] = ()
_NotFittedError: type[Exception] = ValueError
_validation: Any = None
if find_spec("sklearn"):
    from sklearn import base, exceptions
    from sklearn.utils import validation

    _BASES = (
        base.ClassNamePrefixFeaturesOutMixin,
        base.TransformerMixin,
        base.ClusterMixin,
        base.BaseEstimator,
    )
    _NotFittedError = exceptions.NotFittedError
    _validation = validation if hasattr(validation, "validate_data") else None  # from version 1.6


class _Estimator(*_BASES):  # type: ignore[misc]
    manifold: Manifold | None
    c: Curvature | None
    coordinates: Coordinates | None
    backend: Backend
    _columns: tuple[Any, ...] = ()  # of the fitted table

    def fit_predict(self, X: Any, y: Any = None, **arguments: Any) -> Any:
        """Fits, and returns `labels_` [n]."""
        return self.fit(X, y, **arguments).labels_

    def fit_transform(self, X: Any, y: Any = None, **arguments: Any) -> Any:
        """Fits, and returns `transform(X)`."""
        return self.fit(X, y, **arguments).transform(X)

    def predict(self, X: Any) -> Any:
        """The nearest centre [n] for each row of `X` [n, D]."""
        return self._assign(X).labels

    def transform(self, X: Any) -> Any:
        """The hyperbolic distances [n, k] from the rows of `X` [n, D] to the centres."""
        return geometry.pairwise_distance(*self._with_centers(X), **self._space())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "cluster_centers_")

    def _begin_fit(self, X: Any) -> Any:
        self.__dict__.pop("cluster_centers_", None)  # if this fit fails, they would not match X
        self._carried_manifold = getattr(X, "manifold", None) if _is_tensor(X) else None
        self._columns = column_names(X)
        return self._read(X, is_fit=True)

    def _end_fit(self, centers: Any, labels: Any) -> None:
        self.cluster_centers_, self.labels_ = centers, labels
        self._n_features_out, self.n_features_in_ = centers.shape

    def _read(self, X: Any, *, is_fit: bool) -> Any:
        """A tensor as it is, and all else as an array of floats, after scikit-learn's checks."""
        if _is_tensor(X) or np.ma.is_masked(X):  # which scikit-learn would strip
            if is_fit:
                self.__dict__.pop("feature_names_in_", None)
            return X
        rows = X
        with suppress(TypeError):  # scikit-learn has its own words for what cannot be read
            rows = to_array("X", X)
        if _validation is None:
            rows = np.asarray(rows)
            rows = rows.astype(np.float64) if rows.dtype.kind in "biuO" else rows
        else:
            rows = _validation.check_array(
                rows,
                dtype=[np.float64, np.float32, np.float16],
                ensure_all_finite=False,  # our error names the row
                ensure_min_samples=int(is_fit),
                estimator=self,
                input_name="X",
            )
            # A table gives the feature names, unless it is one column of vectors.
            is_table = hasattr(X, "__array__") and getattr(X, "shape", None) == rows.shape
            _validation.validate_data(
                self, X if is_table else rows, reset=is_fit, skip_check_array=True
            )
        _check_columns(column_names(X), self._columns)
        if rows.ndim == 2 and rows.dtype.kind == "f" and not np.isfinite(rows).all():
            row = np.isfinite(rows).all(1).argmin()
            raise ValueError(f"row {row} of X is not finite: it holds NaN or infinity")
        return rows

    def _space(self) -> dict[str, Any]:
        is_named = self.manifold is not None or self.c is not None
        manifold = self.manifold if is_named else self._carried_manifold
        return {"manifold": manifold, "c": self.c, "coordinates": self.coordinates}

    def _with_centers(self, X: Any) -> tuple[Any, Any]:
        """The rows, and the centres as the same kind of array, on their device."""
        if not self.__sklearn_is_fitted__():
            raise _NotFittedError(
                f"this {type(self).__name__} has no centres yet, so call fit first"
            )
        rows, centers = self._read(X, is_fit=False), self.cluster_centers_
        if isinstance(rows, np.ndarray):
            return rows, to_numpy(centers)
        centers = to_tensor("centers", centers)
        if self.manifold is None and self.c is None:
            check_carried(rows, resolve_space(centers, **self._space()))
        return rows, centers.to(getattr(rows, "tensor", rows).device)

    @torch.no_grad()
    def _assign(self, X: Any) -> Assignment:
        return assign(*self._with_centers(X), **self._space(), backend=self.backend)


class HyperbolicKMeans(_Estimator):
    """`kmeans` as a scikit-learn estimator.

    Args:
        n_clusters: the number of centres, k.
        n_init: the number of starts.
        random_state: a seed, or a NumPy `RandomState`. Without one, every fit is the same.

    Attributes:
        cluster_centers_: [k, D]. Like all results, a tensor for a tensor, and otherwise an array.
        labels_: [n], the nearest centre of each row that was fitted.
        inertia_: the weighted sum of their squared distances.

    >>> model = HyperbolicKMeans(2, c=1.0).fit([[-0.6, 0.0], [-0.4, 0.0], [0.5, 0.0]])
    >>> model.predict([[0.9, 0.0]]).item() == model.labels_[2].item()
    True
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        n_init: int = 3,
        random_state: int | np.random.RandomState | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        backend: Backend = "auto",
    ) -> None:
        self.n_clusters, self.n_init, self.random_state = n_clusters, n_init, random_state
        self.manifold, self.c, self.coordinates, self.backend = manifold, c, coordinates, backend

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> HyperbolicKMeans:
        """Fits centres to the rows of `X` [n, D], with weights [n]. `y` is ignored.

        Returns:
            The estimator itself.

        Raises:
            ValueError: as `kmeans` does, and for input that scikit-learn refuses.
        """
        rows, k = self._begin_fit(X), whole_number("n_clusters", self.n_clusters, 1)
        found = kmeans(
            rows,
            k,
            sample_weight=sample_weight,
            n_init=self.n_init,
            generator=_generator(self.random_state),
            backend=self.backend,
            **self._space(),
        )
        self._end_fit(found.centers, found.labels)
        self.inertia_ = float(found.inertia)
        if _count_clusters(found.labels) == len(found.centers) < k:  # `kmeans` tells of empty ones
            warn_few_rows(len(found.centers), k)
        return self

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted sum of squared distances from the rows to their nearest centres."""
        costs = torch.as_tensor(self._assign(X).distances).square()
        return -float((costs * read_weights(sample_weight, costs)).sum())


class HyperbolicKCenter(_Estimator):
    """`kcenter` as a scikit-learn estimator.

    Args:
        n_clusters: the number of centres, k.
        discrete: takes the centres from the rows.
        outliers: how many rows may be junk: a count, or a share below 1.

    Attributes:
        cluster_centers_: [k, D]. Like all results, a tensor for a tensor, and otherwise an array.
        labels_: [n], the nearest centre of each row that was fitted, or −1 for an outlier.
        radius_: the largest distance from one of the other rows to its centre.
        lower_bound_: a radius that no k centres can beat.

    >>> model = HyperbolicKCenter(1, outliers=1, c=1.0).fit([[-0.1, 0.0], [0.1, 0.0], [0.9, 0.0]])
    >>> model.labels_
    array([ 0,  0, -1])
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        discrete: bool = False,
        outliers: int | float | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        backend: Backend = "auto",
    ) -> None:
        self.n_clusters, self.discrete, self.outliers = n_clusters, discrete, outliers
        self.manifold, self.c, self.coordinates, self.backend = manifold, c, coordinates, backend

    def fit(self, X: Any, y: Any = None) -> HyperbolicKCenter:
        """Fits centres to the rows of `X` [n, D]. `y` is ignored.

        Returns:
            The estimator itself.

        Raises:
            ValueError: as `kcenter` does, and for input that scikit-learn refuses.
        """
        rows, k = self._begin_fit(X), whole_number("n_clusters", self.n_clusters, 1)
        found = kcenter(
            rows, k, self.discrete, outliers=self.outliers, backend=self.backend, **self._space()
        )
        self._end_fit(found.centers, found.labels)
        self.radius_, self.lower_bound_ = float(found.radius), float(found.lower_bound)
        if self.radius_ == 0 and (count := _count_clusters(found.labels)) < k:
            warn_few_rows(count, k)
        return self

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the radius at which the centres cover the rows, all but `outliers` of them."""
        distances, junk = torch.as_tensor(self._assign(X).distances), Outliers.read(self.outliers)
        covered = len(distances) - (0 if junk is None else junk.count(len(distances)))
        return -float(distances.kthvalue(covered).values) if covered > 0 else 0.0


def _is_tensor(X: Any) -> bool:
    return isinstance(X, torch.Tensor) or hasattr(X, "man_dim")


def _check_columns(given: tuple[Any, ...], fitted: tuple[Any, ...]) -> None:
    """scikit-learn may be absent, and it ignores names that are not strings."""
    if not given or not fitted or given == fitted:
        return
    if set(given) == set(fitted) or all(isinstance(name, str) for name in given + fitted):
        raise ValueError(
            f"X has the columns {reprlib.repr(given)}, but the feature names should match those "
            f"that were passed during fit, in the same order: {reprlib.repr(fitted)}"
        )


def _count_clusters(labels: Any) -> int:
    return len(torch.as_tensor(labels[labels >= 0]).unique())


def _generator(random_state: Any) -> torch.Generator | None:
    if random_state is None:
        return None
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return torch.Generator().manual_seed(whole_number("random_state", random_state, 0))
