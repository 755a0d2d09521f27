"""Subsets in a training loop."""

from .data import Indexed, embed

__all__ = ["Indexed", "embed"]
