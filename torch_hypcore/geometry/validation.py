"""The error for rows that are no points of the space."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._util.errors import InvalidRowError, Message
from .precision import largest_radius, unit_roundoff
from .space import check_curvature_value

# torch shares a longer reduction among its threads. If one of them has to wait for a busy core,
# that takes longer than a whole selection.
_LONGEST_SERIAL_REDUCTION = 2**15 - 1
_OR_CLIP = Message(", or pass {on_invalid}", on_invalid="clip")

RESOLUTION_LIMIT = (
    "in hyperboloid and polar coordinates, a search places a row at distance r/√c from the origin "
    "only to within about 1e-15·eʳ, which is the limit; move the rows in with geometry.to_origin"
)


def check_rows(
    name: str, x: Tensor, w: Tensor, c: Tensor, coordinates: str, *, can_clip: bool = True
) -> None:
    """Raise unless every factor is positive. This waits for the device."""
    lows = w
    if w.is_cpu and w.numel() > _LONGEST_SERIAL_REDUCTION:
        lows = torch.stack([part.min() for part in w.flatten().split(_LONGEST_SERIAL_REDUCTION)])
    if w.numel() == 0 or lows.min().item() > 0:
        return
    check_curvature_value("c", c.item())
    x, bad = x.detach().cpu(), ~(w > 0).cpu()
    first = tuple(bad.nonzero()[0].tolist())
    fault, cure = _diagnose(x[first], x, c, coordinates, _OR_CLIP if can_clip else "")
    raise InvalidRowError(name, first, fault, cure, int(bad.sum()), bad.numel())


def _diagnose(
    row: Tensor, x: Tensor, c: Tensor, coordinates: str, or_clip: Message | str
) -> tuple[Message, Message]:
    if not row.isfinite().all():
        value = row[~row.isfinite()][0].item()
        return Message("is not finite: it holds {}", value), Message("drop such rows{}", or_clip)
    if coordinates == "ball":
        rows = x.reshape(-1, x.shape[-1])
        return _diagnose_outside(row, rows[rows.isfinite().all(-1)], c.item(), or_clip)
    lead = row[0].item()
    if coordinates == "hyperboloid" and lead <= 0:
        return Message("has time coordinate {:g}, which must be positive", lead), Message(
            "put time first, or pass {coordinates} if it is left out",
            coordinates="hyperboloid-space",
        )
    if coordinates == "polar" and lead < 0:
        fault = Message("has the negative distance {:g}", lead)
        return fault, Message("put the distance from the origin first")
    if coordinates == "polar" and len(row) > 2 and not row[1:].any():
        fault = Message("has a direction of length 0")
        return fault, Message("give every row off the origin a direction")
    return (
        Message(
            "is more than {:g}/√c from the origin, which is the limit", largest_radius(c.dtype)
        ),
        Message("check {c} and {coordinates}{}", or_clip),
    )


def _diagnose_outside(
    row: Tensor, rows: Tensor, c: float, or_clip: Message | str
) -> tuple[Message, Message]:
    norm = math.hypot(*row.tolist())
    fault = Message(
        "is not inside the ball: its norm is {:.9g}, and c={:.9g} needs less than {:.9g}",
        *(norm, c, c**-0.5),
    )
    if looks_like_hyperboloid(rows):
        found = agreed_curvature(rows)
        is_other = found is not None and not math.isclose(found, c, rel_tol=1e-4)
        return fault, Message(
            "the rows lie on a hyperboloid, so pass {coordinates}{}",
            Message(" and {c}", c=float(f"{found:.6g}")) if is_other else "",
            coordinates="hyperboloid",
        )
    largest = max(norm, torch.linalg.vector_norm(rows.double(), dim=-1).max().item())
    if largest * math.sqrt(c) > 1 + 8 * unit_roundoff(row.dtype):
        # No c is suggested: many would fit, and all but the true one give wrong distances.
        return fault, Message(
            "pass the {c} and {coordinates} that the rows were made in{}", or_clip
        )
    wider: Message | str = "map to the ball in a wider dtype"
    if row.dtype == torch.float64:
        wider = Message("make the rows in {coordinates}", coordinates="hyperboloid")
    return fault, Message("this looks like {} rounding, so {}{}", row.dtype, wider, or_clip)


# Whether the time column of hyperboloid rows fits the rest: t² − ‖v‖² = 1 / c.
#
# No distance uses time, but it is the only sign of rows that are read in the wrong way. A row may
# drift a long way by rounding. Rounding differs from row to row, though, so a much smaller misfit
# counts if several rows agree on it.
#
# A learned c may have moved any distance since a row was made, and by another for each row. Then
# only rows that fit no curvature are refused: those whose t² − ‖v‖² is negative.


_DRIFT = 8 * unit_roundoff(torch.bfloat16)  # of time; rows of any dtype may have been that narrow
_SAME = 5e-3  # relative; a curvature that is stored or printed with few digits is no other one

# Rows may hold fewer digits than their dtype. For each precision that they may have, how many must
# agree at it. 2e-5 is for rows that came through float32, or through text of six digits.
_TO_NAME = ((2e-5, 1), (0.0, 2))
_TO_REFUSE = ((1e-3, 8), (2e-5, 3), (0.0, 2))


def check_time(name: str, x: Tensor, w: Tensor, c: Tensor, is_learned: bool) -> None:
    if (error := misfit(name, x, w, c, is_learned)) is not None:
        raise error


def is_off_sheet(x: Tensor, w: Tensor, c: Tensor, is_learned: bool) -> Tensor:
    """Marks the rows whose time is farther from the one that their factors imply than it drifts."""
    time, cosh = x[..., 0].to(w.dtype) * c.sqrt(), 2 * w
    if is_learned:
        return (w > 0) & (time < (1 - _DRIFT) * (cosh.square() - 1).sqrt())
    return (w > 0) & ((time - cosh).abs() > _DRIFT * cosh + _SAME / (2 * cosh))


def may_misfit(x: Tensor, w: Tensor, c: Tensor, is_learned: bool) -> Tensor:
    """False in the usual case, in which `misfit` finds nothing. It does not wait."""
    # The innermost row says most about whether the rows agree on a small misfit.
    inner = w.where((w > 0) & ~x[..., 0].isnan(), math.inf).flatten().argmin(0, keepdim=True)
    time = x[..., 0].flatten()[inner].to(w.dtype) * c.sqrt()
    cosh = 2 * w.flatten()[inner]
    excess = (time - cosh) * (time + cosh)  # c·(t² − ‖v‖²) − 1
    gap = -1 - excess if is_learned else excess.abs() - _SAME
    is_inner_off = gap > 8 * unit_roundoff(x.dtype) * time.square()
    return (is_off_sheet(x, w, c, is_learned) | is_inner_off).any()


def misfit(name: str, x: Tensor, w: Tensor, c: Tensor, is_learned: bool) -> InvalidRowError | None:
    """The error for rows off the hyperboloid, if any are. This waits for the device.

    Rows count only if their factor is positive and their time is not NaN.
    """
    x, w, c = x.detach(), w.detach(), c.detach()
    if w.numel() == 0 or not may_misfit(x, w, c, is_learned):
        return None
    counts = (w > 0) & ~x[..., 0].isnan()
    is_off, curvature = is_off_sheet(x, w, c, is_learned), c.item()
    if not is_off.any():
        if not _agree_on_misfit(x[counts].cpu(), curvature, is_learned):
            return None
        is_off = counts
    first = tuple(is_off.nonzero()[0].tolist())
    fault = Message(
        "is off the hyperboloid: its time is {:.9g}, and at c={:.6g} its other columns need {:.9g}",
        *(x[first][0].item(), curvature, 2 * w[first].item() / math.sqrt(curvature)),
    )
    cure = _cure(x[counts].cpu(), curvature)
    return InvalidRowError(name, first, fault, cure, int(is_off.sum()), w.numel())


def agreed_curvature(x: Tensor) -> float | None:
    """The c that all rows [n, D] fit, if their rounding lets them tell it."""
    inverse = _agreed_inverse(x, _TO_NAME + _TO_REFUSE)
    return 1 / inverse if inverse is not None and inverse > 0 else None


def looks_like_hyperboloid(x: Tensor) -> bool:
    """Whether rows [n, D] have time first. Far rows lie on the light cone, whatever c is."""
    if x.shape[1] < 2 or len(x) < 2:
        return False
    time, length = x[:, 0].double(), torch.linalg.vector_norm(x[:, 1:].double(), dim=1)
    is_far = (time - length).abs() <= max(1e-4, 8 * unit_roundoff(x.dtype)) * time
    return bool(is_far.all()) or agreed_curvature(x) is not None


def _agree_on_misfit(rows: Tensor, c: float, is_learned: bool) -> bool:
    if is_learned:
        return (_agreed_inverse(rows, _TO_REFUSE) or 0) < 0
    # Ball rows near the tip of the first axis have nearly the origin's time, but it varies.
    is_ball = _is_in_ball(rows, c) and len(rows[:, 0].unique()) > 2
    return is_ball or _agreed_inverse(rows, _TO_REFUSE, unlike=1 / c) is not None


def _is_in_ball(rows: Tensor, c: float) -> bool:
    return bool((c * rows.double().square().sum(1) < 1).all())


def _agreed_inverse(
    x: Tensor, standards: tuple[tuple[float, int], ...], *, unlike: float = math.inf
) -> float | None:
    """The t² − ‖v‖² that all rows share, if they tell it from 0 and from `unlike`."""
    rounding, x = 8 * unit_roundoff(x.dtype), x.cpu().double()
    time, length = x[:, 0], torch.linalg.vector_norm(x[:, 1:], dim=1)
    if len(x) == 0 or not (time > 0).all():
        return None
    inverses, inner = (time - length) * (time + length), time.argmin()
    inverse = float(inverses[inner])
    gap = min(abs(inverse), abs(inverse - unlike))
    for precision, least_rows in standards:
        errors = max(precision, rounding) * time.square()
        agree = ((inverses - inverse).abs() <= errors + errors[inner]).all()
        if agree and len(time[errors < gap / 8].unique()) >= least_rows:
            return inverse
    return None


def _cure(rows: Tensor, c: float) -> Message:
    found, in_ball = agreed_curvature(rows), _is_in_ball(rows, c)
    if found is not None and (len(rows) > 1 or not in_ball):  # one row fits some curvature anyway
        return Message(
            "the time column says that the rows have c={:.6g}, so pass {c}, or {coordinates} and "
            "no time column to keep c={:.6g}",
            *(found, c),
            c=float(f"{found:.6g}"),
            coordinates="hyperboloid-space",
        )
    if in_ball:
        return Message("the rows lie inside the ball, so pass {coordinates}", coordinates="ball")
    if (rows[:, -1] > (1 - _DRIFT) * rows[:, :-1].double().norm(dim=1)).all():
        return Message("the last column looks like time, so put time first")
    return Message(
        "pass the {c} and {} that the rows were made in, or {coordinates} and no time column to "
        "ignore time",
        Message("{coordinates}"),
        coordinates="hyperboloid-space",
    )
