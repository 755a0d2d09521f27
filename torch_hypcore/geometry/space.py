"""From the keywords `manifold`, `c` and `coordinates` to one description of the space."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

import torch
from torch import Tensor

from .._util.checks import check_choice
from .._util.devices import can_read, send
from .._util.errors import ArgumentError
from .precision import working_dtype

if TYPE_CHECKING:
    from geoopt import Manifold

Coordinates = Literal["ball", "hyperboloid", "hyperboloid-space", "polar"]
Curvature = float | Tensor | Callable[[], float | Tensor]

COORDINATES: tuple[str, ...] = get_args(Coordinates)

# Within this range, no square of a coordinate or product of factors overflows float64.
CURVATURE_RANGE = (1e-100, 1e100)


@dataclass(frozen=True)
class Space:
    """Hyperbolic space of curvature −c, with distances multiplied by `scale`."""

    c: Tensor
    scale: Tensor | float
    coordinates: str
    is_learned: bool = False  # whether a time column may have been made at an earlier c

    @property
    def unit(self) -> Tensor:
        """What a length of 1 at curvature 1 measures in the manifold's own units."""
        return self.scale / self.c.sqrt()

    @property
    def scale_tensor(self) -> Tensor:
        """For an operator's schema."""
        return self.scale * torch.ones_like(self.c)

    def length(self, s: Tensor) -> Tensor:
        """The distance whose s = sinh(d / 2) at curvature 1 is given."""
        return 2 * self.unit * s.asinh()

    def detach(self) -> Space:
        scale = self.scale.detach() if isinstance(self.scale, Tensor) else self.scale
        return Space(self.c.detach(), scale, self.coordinates, self.is_learned)

    def describe(self) -> dict[str, Any]:
        """In plain values, to store or to compare. The space must be detached."""
        return {"c": float(self.c), "scale": float(self.scale), "coordinates": self.coordinates}

    @staticmethod
    def described(values: Mapping[str, Any], device: torch.device) -> Space:
        """The inverse of `describe`."""
        c = torch.full((), float(values["c"]), dtype=working_dtype(device), device=device)
        return Space(c, values["scale"], values["coordinates"])


def resolve_space(
    x: Tensor,
    manifold: Manifold | None,
    c: Curvature | None,
    coordinates: str | None,
    other: Tensor | None = None,
) -> Space:
    """Read the space afresh, onto `x`'s device. Gradients reach a learned curvature.

    Unless the keywords name it, it is the one that `x` or the `other` rows of the call carry.
    """
    if manifold is None and c is None:
        theirs = getattr(other, "manifold", None)
        manifold = getattr(x, "manifold", theirs)
        if theirs is not None and theirs is not manifold:
            check_carried(other, resolve_space(x, manifold, None, coordinates))
    curvature, scale, coordinates = read_space(manifold, c, coordinates)
    is_learned = coordinates == "hyperboloid" and may_change(manifold, c)
    if callable(curvature):
        curvature = curvature()
        check_curvature_value("c()", curvature)
    device, dtype = x.device, working_dtype(x.device)
    if isinstance(curvature, Tensor):
        curvature = send(curvature.reshape(()), device, dtype)
    else:
        curvature = torch.full((), float(curvature), dtype=dtype, device=device)
    if isinstance(scale, Tensor):
        scale = send(scale.reshape(()), device, dtype)
    return Space(curvature, scale, coordinates, is_learned)


def check_carried(rows: Any, space: Space) -> None:
    """Any manifold that `rows` carry must be the space, to the digits of float32."""
    if not hasattr(rows, "manifold") or torch.compiler.is_compiling():
        return
    carried = resolve_space(space.c, rows.manifold, None, None)
    ours, theirs = space.detach().describe(), carried.detach().describe()
    kinds = {ours["coordinates"], theirs["coordinates"]} - {"polar"}  # which any manifold may have
    is_near = (math.isclose(ours[key], theirs[key], rel_tol=1e-6) for key in ("c", "scale"))
    if not all(is_near) or ("ball" in kinds and len(kinds) > 1):
        raise ValueError(
            f"some rows carry a manifold with {theirs}, and the others lie in {ours}; "
            "map both into one space"
        )


def read_space(
    manifold: Manifold | None, c: Curvature | None, coordinates: str | None
) -> tuple[Curvature, Tensor | float, str]:
    """Check the keywords, and return curvature, scale and coordinates."""
    if coordinates is not None:
        check_choice("coordinates", coordinates, COORDINATES)
    if manifold is None:
        if c is not None and not callable(c):
            check_curvature_value("c", c)
        return 1.0 if c is None else c, 1.0, coordinates or "ball"
    if c is not None:
        raise ValueError(f"manifold and c={c!r} both name the space; pass only one of them")
    curvature, scale, own = _read_manifold(manifold)
    check_curvature_value("the manifold's c", curvature)
    if coordinates not in (None, "polar", *own):
        raise ValueError(
            f"coordinates={coordinates!r} does not fit {type(manifold).__name__}, whose points "
            f"are {own[0]!r}; leave coordinates out, or pass c instead of manifold"
        )
    return curvature, scale, coordinates or own[0]


def check_curvature_value(name: str, c: Any) -> None:
    """A tensor's value is checked only if a look at it costs no wait."""
    if isinstance(c, Tensor):
        if c.numel() != 1:
            raise ValueError(f"{name} has shape {tuple(c.shape)}; pass one number")
        if not can_read(c):
            return
        c = c.item()
    elif isinstance(c, bool) or not (isinstance(c, int | float) or hasattr(c, "__float__")):
        raise TypeError(
            f"{name}={c!r} is a {type(c).__name__}; pass a float, a tensor, or a function "
            "that returns one"
        )
    value, (low, high) = float(c), CURVATURE_RANGE
    if not low <= value <= high:
        shape = "flat" if value == 0 else "spherical" if value < 0 else "out of range"
        raise ArgumentError(
            "{} is {}, which is {}; the space has curvature −c, so pass a c from {} to {}, or a "
            "manifold of negative curvature",
            *(name, value + 0.0, shape, low, high),
        )


def _read_manifold(manifold: Any) -> tuple[Tensor, Tensor | float, tuple[str, ...]]:
    """Its curvature, its scale, and the coordinates that its points may have."""
    hypll = sys.modules.get("hypll.manifolds.poincare_ball")  # loaded if this is one of its balls
    if hypll is not None and isinstance(manifold, hypll.PoincareBall):
        return manifold.c(), 1.0, ("ball",)  # the stored value is what softplus makes c from

    import geoopt  # here, because its import is slow and warns under recent versions of torch

    scale: Tensor | float = 1.0
    while isinstance(manifold, geoopt.Scaled):
        scale, manifold = scale * manifold.scale, manifold.base
    if isinstance(scale, Tensor) and can_read(scale) and not 0 < scale.item() < math.inf:
        raise ValueError(f"the manifold's scale is {scale.item()}; pass a positive, finite one")
    if isinstance(manifold, geoopt.PoincareBall):
        return manifold.c, scale, ("ball",)
    if isinstance(manifold, geoopt.Stereographic):
        return -manifold.k, scale, ("ball",)
    if isinstance(manifold, geoopt.Lorentz):
        # Inverted in the working precision, so that k counts exactly as it is stored.
        c = manifold.k.to(working_dtype(manifold.k.device)).reciprocal()
        return c, scale, ("hyperboloid", "hyperboloid-space")
    is_manifold = any(kind.__name__ == "Manifold" for kind in type(manifold).__mro__)
    raise (ValueError if is_manifold else TypeError)(
        f"manifold is a {type(manifold).__name__}, which is not a hyperbolic manifold; pass "
        "geoopt's PoincareBall, Lorentz, Stereographic with k < 0, or Scaled over one, or "
        "hypll's PoincareBall"
    )


def may_change(manifold: Any, c: Curvature | None) -> bool:
    """Whether the curvature may be learned. Under `no_grad`, a tensor `c` shows no sign of it."""
    if manifold is None:
        return isinstance(c, Tensor) or callable(c)
    return any(p.requires_grad for name, p in manifold.named_parameters() if "scale" not in name)
