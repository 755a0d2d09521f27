"""Subsets of hyperbolic embeddings: typical rows, unbiased samples and proved k-center coresets."""

from typing import TYPE_CHECKING, Any

from . import _stored, datasets, distributed, geometry, io, training
from .clustering.assign import Assignment, assign
from .clustering.enclosing_ball import EnclosingBall, enclosing_ball
from .clustering.frechet import centroid, frechet_mean
from .clustering.kcenter import Clustering, kcenter
from .clustering.kmeans import KMeansResult, kmeans
from .neighbors import Edges, NeighborIndex, Neighbors, knn, radius_neighbors
from .neighbors.duplicates import Deduplication, deduplicate
from .neighbors.scores import label_agreement, rarity
from .ops.backend import backends
from .selection.guarantee.proofs import certify
from .selection.modules import (
    Coreset,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    WeightedSubset,
)
from .selection.outliers import isolation
from .selection.stream import CoresetStream
from .training.sampler import CoresetSampler

if TYPE_CHECKING:
    from .clustering.estimators import HyperbolicKCenter, HyperbolicKMeans

__version__ = "0.1.0"

__all__ = [
    "Assignment",
    "Clustering",
    "Coreset",
    "CoresetSampler",
    "CoresetStream",
    "Deduplication",
    "Edges",
    "EnclosingBall",
    "HyperbolicKCenter",
    "HyperbolicKCenterCoreset",
    "HyperbolicKMeans",
    "HyperbolicRepresentatives",
    "HyperbolicStratifiedSample",
    "KMeansResult",
    "NeighborIndex",
    "Neighbors",
    "WeightedSubset",
    "assign",
    "backends",
    "centroid",
    "certify",
    "datasets",
    "deduplicate",
    "distributed",
    "enclosing_ball",
    "frechet_mean",
    "geometry",
    "io",
    "isolation",
    "kcenter",
    "kmeans",
    "knn",
    "label_agreement",
    "radius_neighbors",
    "rarity",
    "training",
]


def __getattr__(name: str) -> Any:
    """The estimators load on first use, since importing scikit-learn takes a second."""
    if name in ("HyperbolicKCenter", "HyperbolicKMeans"):
        from .clustering import estimators

        return getattr(estimators, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_stored.register_old_paths()
