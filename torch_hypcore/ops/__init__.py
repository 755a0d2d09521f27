"""The operators on (z, w), one module each. Everything above them is written once for all backends.

Unless it says d, an operator measures s = sinh(d / 2) at curvature 1, in the dtype of the factors
w.
"""

from .ball_duals import ball_duals
from .by_group import (
    Forest,
    cheapest,
    descend_tree,
    distance_table,
    exchange,
    facility_location,
    nearest,
    neighbor_distances,
    split_tree,
)
from .centroids import Centroids, centroids
from .checked_factors import checked_factors
from .conformal_factors import conformal_factors
from .farthest_first import Traversal, farthest_first
from .farthest_first_ragged import farthest_first_ragged
from .find_witnesses import find_witnesses
from .thin_sets import thin_sets
from .verify_witnesses import verify_witnesses
from .witness_rule import Witnesses

__all__ = [
    "Centroids",
    "Forest",
    "Traversal",
    "Witnesses",
    "ball_duals",
    "centroids",
    "cheapest",
    "checked_factors",
    "conformal_factors",
    "descend_tree",
    "distance_table",
    "exchange",
    "facility_location",
    "farthest_first",
    "farthest_first_ragged",
    "find_witnesses",
    "nearest",
    "neighbor_distances",
    "split_tree",
    "thin_sets",
    "verify_witnesses",
]
