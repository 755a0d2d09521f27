"""The operators in plain torch ops, for any device."""

from .nearest import nearest
from .traversal import farthest_first, farthest_first_ragged
from .weights import ball_weights
from .witnesses import find_witnesses, test_witnesses

__all__ = [
    "ball_weights",
    "farthest_first",
    "farthest_first_ragged",
    "find_witnesses",
    "nearest",
    "test_witnesses",
]
