"""What a file says of the space that its rows are in, and whether the user's flags fit that."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import torch
from torch.nn.functional import softplus

from ..geometry.space import check_curvature_value
from .limits import FileError
from .table import Array, Table, as_tensor, is_float

# The keys under which geoopt, hypll and training scripts keep a curvature.
_CURVATURE_KEY = re.compile(
    r"(?:.*\.)?(isp_[ck]|c\.value|_?c|k|log_c|curv|(?i:curvatures?)|(?:c|(?i:curvatures?))\.\d+)"
)
_MOST_LAYERS = 8  # that each have a curvature in one list
_MANIFOLD = re.compile(r".*(?:manifold|ball|lorentz|hyperboloid)\w*(?:\.base)*", re.I)
_SETTINGS = re.compile(r"|.*(?:conf|cfg|arg|param|opt|setting|meta).*", re.I)
_MOST_SETTINGS = 256  # more numbers in one dict belong to the words of a vocabulary
_ANGLE = re.compile(r"(?:.*[._ ])?(?:theta|phi|angle|θ|φ)", re.I)
_DEGREE = re.compile(r"(?:.*[._ ])?(?:kappa|degree|κ)", re.I)
_RADIUS = re.compile(r"(?:.*[._ ])?(?:r|rad|radius|rho)\.?", re.I)


def space_in_state(entries: Mapping[str, Array]) -> tuple[dict[str, Any], dict[str, float]]:
    """The space that a file's named numbers agree on, if any, and each curvature among them."""
    entries = dict(entries)
    for key, many in list(entries.items()):
        is_short = many.ndim == 1 and 1 < len(many) <= _MOST_LAYERS and is_float(many)
        if is_short and _CURVATURE_KEY.fullmatch(key):
            entries |= {f"{key}.{place}": many[place : place + 1] for place in range(len(many))}
    is_whole = {
        key: not is_float(value)
        for key, value in entries.items()
        if value.shape in ((), (1,)) and (torch.is_tensor(value) or value.dtype.kind in "iuf")
    }
    curvatures, spaces = {}, list[dict[str, Any]]()
    for match in filter(None, map(_CURVATURE_KEY.fullmatch, is_whole)):
        key, name, parent = match[0], match[1], match[0].rpartition(".")[0]
        beside = [whole for other, whole in is_whole.items() if other.rpartition(".")[0] == parent]
        value = _number(key, entries[key])
        is_other = name == "k" and (value >= 0 or is_whole[key]) and not _MANIFOLD.fullmatch(parent)
        is_unset = not math.isfinite(value) or (value == 0 and is_whole[key])
        if is_other or is_unset or len(beside) > _MOST_SETTINGS:
            continue
        # geoopt's Lorentz has k = 1 / c, and its Stereographic has k = −c.
        c = 1 / value if (is_lorentz := name == "k" and value > 0) else abs(value)
        curvatures[key] = c = -c if key.endswith("isp_k") else c
        spaces.append({"c": c, **_scale(key, entries)})
        if is_lorentz:
            spaces[-1]["coordinates"] = "hyperboloid"
        # Among whole numbers alone, or beside a height, `c` may be a count or the channels.
        is_count = len(beside) > 1 and all(beside) and not _SETTINGS.fullmatch(parent)
        is_count = is_whole[key] and key.endswith("c") and (is_count or f"{key[:-1]}h" in is_whole)
        # Some models keep `curv` as a logarithm, and a list may hold anything.
        if is_count or name == "curv" or name[-1].isdigit():
            spaces[-1]["is_doubtful"] = True
    first = spaces[0] if spaces else {}
    agree = all(s.keys() == first.keys() and _is_same(s["c"], first["c"]) for s in spaces)
    return first if agree and "is_doubtful" not in first else {}, curvatures


def space_of(kind: str, prefix: str, entries: Mapping[str, Array]) -> dict[str, Any]:
    """From a manifold's class and its state, whose keys start with `prefix` inside a `Scaled`."""
    for name, sign in (("isp_c", 1), ("c.value", 1), ("isp_k", -1), ("k", -1)):
        if (key := prefix + name) in entries and math.prod(entries[key].shape) == 1:
            value, scale = _number(key, entries[key]), _scale(key, entries)
            if kind == "Lorentz":
                return {"c": 1 / value, "coordinates": "hyperboloid", **scale}
            if name == "isp_c" or kind.startswith(("Poincare", "Stereographic", "SphereProj")):
                return {"c": sign * value, "coordinates": "ball", **scale}
    return {"fault": f"its manifold is a {kind}, which is not a hyperbolic manifold"}


def _number(key: str, value: Array) -> float:
    """What a model computes from the parameter of that name, rounded as the model rounds it."""
    number = as_tensor(value)
    number = number if number.is_floating_point() else number.double()
    if key.lower().endswith(("isp_c", "isp_k", "c.value")):
        return float(softplus(number))
    return float(number.exp() if key.lower().endswith(("log_c", "_log_scale")) else number)


def _scale(key: str, entries: Mapping[str, Array]) -> dict[str, float]:
    """The factor of the `Scaled` manifolds around a curvature. Each holds the next as `base`."""
    outer = [key[: base.start()] for base in re.finditer(r"\bbase\.", key)]
    keys = [prefix + name for prefix in outer for name in ("_scale", "_log_scale")]
    scale = math.prod(_number(key, entries[key]) for key in keys if key in entries)
    return {} if scale == 1 else {"scale": scale}


def _is_same(c: float, other: float) -> bool:
    return math.isclose(c, other, rel_tol=1e-6)  # one of them may be stored in float32


def as_keywords(c: float | None, coordinates: str | None, scale: float) -> dict[str, Any]:
    """What names that space to the package's functions. Only a manifold can carry a scale."""
    if c is None or scale == 1:
        return {"c": c, "coordinates": coordinates}
    import geoopt

    k = torch.tensor(c, dtype=torch.float64)
    is_lorentz = (coordinates or "").startswith("hyperboloid")
    base = geoopt.Lorentz(1 / k) if is_lorentz else geoopt.Stereographic(-k)
    return {"manifold": geoopt.Scaled(base, scale), "c": None, "coordinates": coordinates}


def settle_space(
    name: str, table: Table, c: float | None, coordinates: str | None, *, check_titles: bool
) -> dict[str, Any]:
    """The keywords of the space. A `c` or `coordinates` that is given overrides the file's."""
    scale = table.space.get("scale", 1) if c is None else 1
    if c is None and "fault" in table.space:
        raise FileError(f"{name}: {table.space['fault']}; pass --c if its rows are hyperbolic")
    if c is None and "c" in table.space:
        try:
            check_curvature_value("the manifold's c", c := float(table.space["c"]))
        except ValueError as error:
            raise FileError(f"{name}: {error}") from None
    coordinates = coordinates or table.space.get("coordinates")
    if c is None and any(not _is_same(saved, 1) for saved in table.curvatures.values()):
        held = ", ".join(f"c={saved:.9g} in {key!r}" for key, saved in table.curvatures.items())
        raise FileError(
            f"{name} holds {held}, and does not say which curvature these rows have; pass --c"
        )
    titles = table.titles
    if table.records and table.width == 2 and any(map(_RADIUS.fullmatch, table.records.names)):
        titles = titles or tuple(table.records.names)  # a column of vectors may hold those two
    if coordinates is None and (angles := list(filter(_ANGLE.fullmatch, titles))):
        raise FileError(
            f"{name}: its column {angles[0]!r} would be taken for a coordinate of the ball; pass "
            "--coordinates polar if it is an angle, or else --coordinates ball"
        )
    if check_titles and table.titles and coordinates == "polar":
        _check_polar_titles(name, table.titles)
    return as_keywords(c, coordinates, scale)


def _check_polar_titles(name: str, titles: tuple[str, ...]) -> None:
    angles, degrees, radii = (
        list(filter(one.fullmatch, titles)) for one in (_ANGLE, _DEGREE, _RADIUS)
    )
    cure = f"pass --columns {radii[0]},{angles[0]}" if radii and len(angles) == 1 else None
    if titles[0] in (*angles, *degrees) or (radii and titles[0] not in radii):
        cure = cure or "put that distance in a column, and pass --columns with it first"
        raise FileError(
            f"{name}: its column {titles[0]!r} would be taken for the distance from the origin; "
            f"{cure}"
        )
    if len(titles) > 2 and (stray := angles + degrees):
        cure = cure or "give the direction as a vector, or pass --columns with one angle"
        raise FileError(
            f"{name}: its column {stray[0]!r} would be taken for a part of a direction; {cure}"
        )
