"""Selects from rows on disk with an objective that takes samples and makes passes itself."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from ..rows.conversion import read_scores
from ..rows.sources import Chunked, OnDisk
from .objective import Objective, Selection


def select(
    objective: Objective,
    rows: Chunked,
    scores: Any = None,
    generator: torch.Generator | None = None,
) -> Selection:
    select_in_passes = objective.in_passes()
    scores = None if scores is None else read_scores(scores, (len(rows),), rows.device)
    source = OnDisk(rows)
    return replace(select_in_passes(source, scores, generator), repairs=source.repairs).deliver()
