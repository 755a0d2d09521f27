"""What a file says of the space that its rows are in, and whether the user's flags fit that."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.nn.functional import softplus

from .blocks import FileError
from .table import Table

# The keys under which geoopt, hypll and training scripts keep a curvature.
CURVATURE_KEY = re.compile(
    r"(?:.*\.)?(?:(?P<softplus>isp_c|c\.value)|(?P<plain>_?c|curvature)|(?P<log>log_c))"
    r"|(?:.*(?:manifold|ball|lorentz|hyperboloid)\w*\.(?:base\.)?)(?P<k>k)",
    re.I,
)
_ANGLE = re.compile(r"(?:.*[._ ])?(?:theta|phi|angle|θ|φ)", re.I)
_DEGREE = re.compile(r"(?:.*[._ ])?(?:kappa|degree|κ)", re.I)
_RADIUS = re.compile(r"(?:.*[._ ])?(?:r|rad|radius|rho)\.?", re.I)
_TIME = re.compile(r"t|time", re.I)


def curvature_of(key: str, number: Tensor) -> float | None:
    """The c that a number of that name means."""
    match = CURVATURE_KEY.fullmatch(key)
    if match is None:
        return None
    if match["softplus"] or match["log"]:  # rounded as the model rounds it
        number = number if number.is_floating_point() else number.double()
        number = softplus(number) if match["softplus"] else number.exp()
    value = float(number)
    # geoopt's Lorentz has k = 1 / c, and its Stereographic has k = −c.
    c = 1 / value if match["k"] and value > 0 else abs(value)
    return c if 0 < c < math.inf else None


def is_same(c: float, other: float) -> bool:
    return math.isclose(c, other, rel_tol=1e-6)  # one of them may be stored in float32


def space_of(kind: str, values: Mapping[str, Tensor]) -> dict[str, Any]:
    """From the name of a geoopt manifold and its parameters."""
    if kind == "Lorentz":
        return {"c": 1 / float(values["k"]), "coordinates": "hyperboloid"}
    if "isp_c" in values:  # rounded as geoopt rounds it
        return {"c": float(softplus(values["isp_c"])), "coordinates": "ball"}
    if kind.startswith(("PoincareBall", "Stereographic")):
        return {"c": -float(values["k"]), "coordinates": "ball"}
    return {}


def settle_space(
    name: str, table: Table, c: float | None, coordinates: str | None, *, check_titles: bool
) -> dict[str, Any]:
    """The keywords `c` and `coordinates`. Each that is given overrides its part of the file's."""
    c = table.space.get("c") if c is None else c
    coordinates = coordinates or table.space.get("coordinates")
    if c is None and any(not is_same(saved, 1) for saved in table.curvatures.values()):
        held = ", ".join(f"c={saved:.9g} in {key!r}" for key, saved in table.curvatures.items())
        raise FileError(
            f"{name} holds {held}, and does not say which curvature these rows have; pass --c"
        )
    if coordinates is None and (angles := list(filter(_ANGLE.fullmatch, table.titles))):
        raise FileError(
            f"{name}: its column {angles[0]!r} would be taken for a coordinate of the ball; pass "
            "--coordinates polar if it is an angle, or else --coordinates ball"
        )
    if check_titles and table.titles:
        _check_titles(name, table.titles, coordinates)
    return {"c": c, "coordinates": coordinates}


def _check_titles(name: str, titles: tuple[str, ...], coordinates: str | None) -> None:
    def named(pattern: re.Pattern[str]) -> list[str]:
        return [title for title in titles if pattern.fullmatch(title)]

    angles, degrees, radii = named(_ANGLE), named(_DEGREE), named(_RADIUS)
    cure = f"pass --columns {radii[0]},{angles[0]}" if radii and len(angles) == 1 else None
    if coordinates == "polar":
        if titles[0] in (*angles, *degrees) or (radii and titles[0] not in radii):
            cure = cure or "put that distance in a column, and pass --columns with it first"
            raise FileError(
                f"{name}: its column {titles[0]!r} would be taken for the distance from the "
                f"origin; {cure}"
            )
        if len(titles) > 2 and (stray := angles + degrees):
            cure = cure or "give the direction as a vector, or pass --columns with one angle"
            raise FileError(
                f"{name}: its column {stray[0]!r} would be taken for a part of a direction; {cure}"
            )
    elif coordinates == "hyperboloid" and (times := named(_TIME)) and titles[0] not in times:
        order = ",".join([times[0], *(title for title in titles if title != times[0])])
        raise FileError(
            f"{name}: its column {titles[0]!r} would be taken for time; pass --columns {order}"
        )
