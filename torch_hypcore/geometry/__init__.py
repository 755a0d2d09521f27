"""Hyperbolic distances and Möbius maps that stay accurate far from the origin."""

from .functions import (
    distance,
    expmap0,
    from_origin,
    logmap0,
    mobius_add,
    pairwise_distance,
    to_origin,
)

__all__ = [
    "distance",
    "expmap0",
    "from_origin",
    "logmap0",
    "mobius_add",
    "pairwise_distance",
    "to_origin",
]
