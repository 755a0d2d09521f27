"""The error for rows that are no points of the space."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .precision import largest_radius, unit_roundoff
from .space import check_curvature_value

# torch shares a longer reduction among its threads. If one of them has to wait for a busy core,
# that takes longer than a whole selection.
_LONGEST_SERIAL_REDUCTION = 2**15 - 1


def all_positive(w: Tensor) -> bool:
    """Whether every weight is positive. This waits for the device."""
    if w.is_cpu and w.numel() > _LONGEST_SERIAL_REDUCTION:
        w = torch.stack([part.min() for part in w.flatten().split(_LONGEST_SERIAL_REDUCTION)])
    return w.numel() == 0 or w.min().item() > 0


def check_rows(name: str, x: Tensor, w: Tensor, c: Tensor, coordinates: str) -> None:
    """Raise unless every weight is positive. This waits for the device."""
    if all_positive(w):
        return
    check_curvature_value("c", c.item())
    x, bad = x.detach().cpu(), ~(w > 0).cpu()
    first = tuple(bad.nonzero()[0].tolist())
    place = f"row {first[0] if len(first) == 1 else list(first)} of {name}" if first else name
    fault, cure = _diagnose(x[first], x[bad], c, coordinates)
    raise ValueError(
        f"{place} {fault} ({int(bad.sum())} of {bad.numel()} rows are invalid); {cure}"
    )


def _diagnose(row: Tensor, bad_rows: Tensor, c: Tensor, coordinates: str) -> tuple[str, str]:
    if not row.isfinite().all():
        value = row[~row.isfinite()][0].item()
        return f"is not finite: it holds {value}", "drop such rows, or pass on_invalid='clip'"
    if coordinates == "ball":
        return _diagnose_outside(row, bad_rows[bad_rows.isfinite().all(-1)], c.item())
    lead = row[0].item()
    if coordinates == "hyperboloid" and lead <= 0:
        return (
            f"has time coordinate {lead:g}, which must be positive",
            "put time first, or pass coordinates='hyperboloid-space' if it is left out",
        )
    if coordinates == "polar" and lead < 0:
        return f"has the negative distance {lead:g}", "put the distance from the origin first"
    if coordinates == "polar" and len(row) > 2 and not row[1:].any():
        return "has a direction of length 0", "give every row off the origin a direction"
    return (
        f"is more than {largest_radius(c.dtype):g}/√c from the origin, which is the limit",
        "check c and coordinates, or pass on_invalid='clip'",
    )


def _diagnose_outside(row: Tensor, outside: Tensor, c: float) -> tuple[str, str]:
    norm = math.hypot(*row.tolist())
    fault = f"is not inside the ball: its norm is {norm:.9g}, and c={c:.9g} needs less than "
    fault += f"{c**-0.5:.9g}"
    largest = max(norm, torch.linalg.vector_norm(outside.double(), dim=-1).max().item())
    # Less a little, so that the four digits shown still fit.
    fitting = f"c={0.999 / largest / largest:.4g} or less would fit"
    if largest * math.sqrt(c) <= 1 + 8 * unit_roundoff(row.dtype):
        return fault, (
            f"this looks like {row.dtype} rounding, so map to the ball in a wider dtype, or pass "
            f"on_invalid='clip' ({fitting})"
        )
    return fault, (
        f"name the space and the coordinates of the rows (as ball rows, {fitting}), or pass "
        "on_invalid='clip'"
    )
