"""Proved k-center coresets and farthest-first sampling in hyperbolic space."""

from . import datasets, distributed, geometry
from .clustering.assign import Assignment, assign
from .clustering.enclosing_ball import EnclosingBall, enclosing_ball
from .clustering.kcenter import Clustering, kcenter
from .module import HyperbolicKCenterCoreset
from .ops.backend import backends
from .sampler import CoresetSampler
from .selection.certify import certify
from .selection.coreset import Coreset
from .stream import CoresetStream

__version__ = "0.1.0"

__all__ = [
    "Assignment",
    "Clustering",
    "Coreset",
    "CoresetSampler",
    "CoresetStream",
    "EnclosingBall",
    "HyperbolicKCenterCoreset",
    "assign",
    "backends",
    "certify",
    "datasets",
    "distributed",
    "enclosing_ball",
    "geometry",
    "kcenter",
]
