"""Proved k-center coresets and farthest-first sampling in hyperbolic space."""

from . import datasets, geometry
from .clustering.assign import Assignment, assign
from .module import HyperbolicKCenterCoreset
from .ops.backend import backends
from .selection.certify import certify
from .selection.coreset import Coreset

__version__ = "0.1.0"

__all__ = [
    "Assignment",
    "Coreset",
    "HyperbolicKCenterCoreset",
    "assign",
    "backends",
    "certify",
    "datasets",
    "geometry",
]
