"""Selection from rows that are spread over the ranks of torch.distributed."""

from .entry import select

__all__ = ["select"]
