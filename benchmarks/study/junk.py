"""Rows that mean nothing. They follow the real rows, and count toward no score."""

from __future__ import annotations

import statistics

import torch
from torch import Tensor
from torch.nn.functional import normalize

SHARES = {"clean": 0.0, "1% junk": 0.01}


def with_junk_rows(x: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Adds rows in random directions, as far out as the outermost row, as clipping leaves them."""
    noise = torch.randn(round(share * len(x)), x.shape[1], generator=generator, dtype=x.dtype)
    return torch.cat([x, x.norm(dim=1).max() * normalize(noise)])


def with_junk_labels(labels: Tensor, rows: int, generator: torch.Generator) -> Tensor:
    """Gives each junk row the label of a random real row."""
    donors = torch.randint(len(labels), (rows - len(labels),), generator=generator)
    return torch.cat([labels, labels[donors]])


def with_junk_nodes(
    ancestors: list[list[int]], share: float, generator: torch.Generator
) -> list[list[int]]:
    """Adds nodes that have as many ancestors as is usual, drawn at random."""
    nodes, depth = len(ancestors), statistics.median_high(map(len, ancestors))
    draws = (torch.randperm(nodes, generator=generator) for _ in range(round(share * nodes)))
    return ancestors + [draw[:depth].tolist() for draw in draws]
