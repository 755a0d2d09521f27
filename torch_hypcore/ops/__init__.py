"""The operators on (z, w). Everything above them is written once for all backends.

Unless it says d, an operator measures s = sinh(d / 2) at curvature 1, in the dtype of the factors
w. One that takes *offsets* serves many groups of rows in one call: see `groups.py`.
"""

from .anchors import cheapest, distance_table, nearest, neighbor_distances
from .centers import (
    Centroids,
    Place,
    ball_duals,
    cell_sums,
    centroids,
    frechet_means,
    greedy_seeds,
    medoids,
    solve_hessians,
    sweep,
)
from .facilities import exchange, facility_location
from .factors import checked_factors, conformal_factors
from .search import build_index, count_within, k_nearest, net, rows_within
from .search_tree import Index
from .traversal import Traversal, farthest_first, farthest_first_ragged
from .trees import LANDMARKS, Forest, descend_tree, split_tree
from .witnesses import (
    LARGEST_GROUP,
    Witnesses,
    find_witnesses,
    has_witnesses,
    separations,
    thin_sets,
    verify_witnesses,
)

__all__ = [
    "LANDMARKS",
    "LARGEST_GROUP",
    "Centroids",
    "Forest",
    "Index",
    "Place",
    "Traversal",
    "Witnesses",
    "ball_duals",
    "build_index",
    "cell_sums",
    "centroids",
    "cheapest",
    "checked_factors",
    "conformal_factors",
    "count_within",
    "descend_tree",
    "distance_table",
    "exchange",
    "facility_location",
    "farthest_first",
    "farthest_first_ragged",
    "find_witnesses",
    "frechet_means",
    "greedy_seeds",
    "has_witnesses",
    "k_nearest",
    "medoids",
    "nearest",
    "neighbor_distances",
    "net",
    "rows_within",
    "separations",
    "solve_hessians",
    "split_tree",
    "sweep",
    "thin_sets",
    "verify_witnesses",
]
