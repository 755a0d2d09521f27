"""Working precision, the limits that follow from it, and error-free arithmetic."""

from __future__ import annotations

import torch
from torch import Tensor

from .._util.devices import send

DEVICES_WITHOUT_FLOAT64 = {"mps"}
SNAP = 2.0**-40  # twice the most that `snapped` changes a value, as a share of it


def working_dtype(device: torch.device) -> torch.dtype:
    """The dtype of factors, proofs and reported distances."""
    return torch.float32 if device.type in DEVICES_WITHOUT_FLOAT64 else torch.float64


def upper_bounds(values: float | list[float], device: torch.device) -> Tensor:
    """As a tensor, rounded up where the device has no float64."""
    bounds = send(torch.tensor(values, dtype=working_dtype(device), device="cpu"), device)
    return bounds if bounds.dtype == torch.float64 else bounds * (1 + 2.0**-22)


def unit_roundoff(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps / 2


def relative_error(dtype: torch.dtype, dim: int) -> float:
    """A bound on the relative error of any s computed from (z, w) in `dtype`.

    The first term covers the factors (see `smallest_margin`) four times over, and the second a sum
    of `dim` squares in any order, with the few operations around it.
    """
    factors = 2.0**-22 if dtype == torch.float64 else 2.0**-10
    return factors + (dim + 16) * unit_roundoff(dtype)


def hemisphere_error(dtype: torch.dtype, dim: int) -> float:
    """A bound on what the rounding of z adds to |Δz|, for hyperboloid and polar rows."""
    return (dim + 26) * unit_roundoff(dtype)


def smallest_margin(dtype: torch.dtype, dim: int) -> float:
    """Rows whose 1 − c‖x‖² is below this count as on the boundary.

    Every backend gets the margin to within 8·(dim + 8)²·u² in float64, and `ball_margin` gets it to
    within 2⁻³⁹ in float32. So factors are right to 2⁻²⁴ and 2⁻¹² of their value.
    """
    return (dim + 8) ** 2 * 2.0**-79 if dtype == torch.float64 else 2.0**-27


def largest_radius(dtype: torch.dtype) -> float:
    """The distance from the origin, at curvature 1, up to which s² cannot overflow."""
    return 300.0 if dtype == torch.float64 else 40.0


def scale_toward(largest: Tensor, exponent: int) -> Tensor:
    """A power of two that takes `largest` to just below 2^exponent. Scaling by it is exact.

    It is built from the bits of `largest`, as exp2 and pow are not exact on every device.
    """
    double = largest.dtype == torch.float64
    bits, digits, bias = (torch.int64, 52, 1023) if double else (torch.int32, 23, 127)
    field = 2 * bias + exponent - 1 - (largest.view(bits) >> digits)
    return (field.clamp(1, 2 * bias) << digits).view(largest.dtype)


def snapped(s: Tensor) -> Tensor:
    """Rounds float64 values from 0 up to 40 binary places, in place, and keeps their order.

    Equal distances come out a few ulps apart, by the order of their terms. This makes them tie,
    but for about one pair in 4,000 that lies on both sides of a step.
    """
    if s.dtype == torch.float64:
        s.view(torch.int64).clamp_(max=2**63 - 2**12).add_(2**11).bitwise_and_(-(2**12))
    return s


def ball_margin(x: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """1 − c‖x‖² over the last axis, as if computed in twice the precision of `c`, and c‖x‖²."""
    x = x.contiguous()  # so that copies of a row are summed in one order
    # A wider type holds twice the digits, and so the exact squares.
    high, low = _two_product(x, x) if x.dtype == c.dtype else (x.to(c.dtype).square_(), None)
    if c.dtype == torch.float64:
        # Inside the ball, multiples of the ulp of 2 / c add up exactly. Each square is within
        # 3·u / c of one, so the sum of what is left errs by under 3·(D + 1)²·u² / c.
        offset = 2 / c
        coarse = (high + offset).sub_(offset)
        low = high.sub_(coarse) if low is None else high.sub_(coarse).add_(low)
        high, low = coarse.sum(-1, keepdim=True), low.sum(-1, keepdim=True)
    low = torch.zeros_like(high) if low is None else low
    while high.shape[-1] > 1:
        if high.shape[-1] % 2:
            high, low = (torch.nn.functional.pad(part, (0, 1)) for part in (high, low))
        (left, right), (low_left, low_right) = high.chunk(2, -1), low.chunk(2, -1)
        high, error = two_sum(left, right)
        low = low_left + low_right + error
    product, error = _two_product(c, high[..., 0])
    rest = error + c * low[..., 0]
    return (1 - product) - rest, product + rest


def determinant(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """a·b − c·d to within a few ulps, however much cancels, with the plain one's derivatives."""
    first, second = a * b, c * d
    lost = _product_error(a.detach(), b.detach()) - _product_error(c.detach(), d.detach())
    return (first - second) + lost


def _product_error(a: Tensor, b: Tensor) -> Tensor:
    """Exactly what rounding takes from a·b, by Dekker's method."""
    (a_high, a_low), (b_high, b_low) = _split(a, to_nearest=True), _split(b, to_nearest=True)
    return (a_high * b_high - a * b) + a_high * b_low + a_low * b_high + a_low * b_low


def two_sum(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The rounded sum, and exactly what rounding lost."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


def _two_product(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The product as a sum of two floats.

    The three leading partial products are exact, so a compiler that fuses them into the
    additions changes nothing.
    """
    (a_high, a_low), (b_high, b_low) = _split(a), _split(b)
    total, first_error = two_sum(a_high * b_high, a_high * b_low)
    total, second_error = two_sum(total, a_low * b_high)
    return total, first_error + second_error + a_low * b_low


def _split(a: Tensor, *, to_nearest: bool = False) -> tuple[Tensor, Tensor]:
    """The leading half of the digits, and the rest."""
    bits, dropped = (torch.int64, 27) if a.dtype == torch.float64 else (torch.int32, 12)
    word = a.view(bits) + (1 << dropped - 1) if to_nearest else a.view(bits)
    high = (word & -(1 << dropped)).view(a.dtype)
    return high, a - high
