"""Rows that are hard on the search, its answers by brute force, and the settings of products."""

import contextlib
import math

import pytest
import torch

from tests.support.points import cloud, seeded
from torch_hypcore.geometry.points import Points
from torch_hypcore.geometry.precision import snapped


def ball(x, c=1.0, working=torch.float64):
    x = x / math.sqrt(c)
    w = math.sqrt(c) / (1 - (x.double() * math.sqrt(c)).square().sum(1))
    return Points(x if working == torch.float64 else x.float(), w.to(working))


def hemisphere(polar):
    t = polar[:, :1].cosh()
    return Points(torch.cat([polar[:, :1].tanh() * polar[:, 1:], 1 / t], 1), t[:, 0] / 2)


def noise(*shape):
    return torch.randn(shape, generator=seeded(1), dtype=torch.float64)


def clusters(n, dim, radius, spread):
    return cloud(3, dim, radius, inner=radius).repeat(n // 3, 1) + spread * noise(n, dim)


def near_ties(n):
    """Hubs, first, each with a shell whose radii differ by less than float32 can tell."""
    shell, hubs = cloud(n, 24, 0.02 + 1e-10, inner=0.02), cloud(n // 10, 24, 2, inner=2, seed=1)
    shell[: len(hubs)] = 0
    return Points(shell + hubs[torch.arange(n) % len(hubs)], torch.ones(n).double())


def lattice(n):
    z = torch.randint(-2, 3, (n, 3), generator=seeded()) / 8
    return ball(z)


DATA = {
    "wide": lambda n: ball(cloud(n, 48, 3).float()),
    "rim": lambda n: ball(cloud(n, 3, 30, inner=25)),
    "tight clusters": lambda n: ball(clusters(n, 20, 12, 1e-10)),
    "loose clusters": lambda n: ball(clusters(n, 32, 3, 1e-3).float()),
    "near ties": near_ties,
    "lattice": lattice,
    "copies": lambda n: ball(cloud(6, 5).repeat(n // 6, 1)),
    "distance 290": lambda n: hemisphere(cloud(n, 2, 290, coordinates="polar")),
    "tiny c": lambda n: ball(cloud(n, 4), 1e-300),
    "huge c": lambda n: ball(clusters(n, 4, 3, 1e-12), 1e300),
    "flat": lambda n: ball(cloud(n, 4, 1e-24)),
    "no float64": lambda n: ball(clusters(n, 8, 6, 1e-4), 1e30, torch.float32),
}


def table_of_s(points, queries):
    """[m, n], by direct differences."""
    unit = 2.0 ** round(math.log2(points.w.min()))
    gaps = (queries.z[:, None].to(points.w.dtype) - points.z) * unit
    return snapped(gaps.norm(dim=2) * (queries.w[:, None].sqrt() * points.w.sqrt() / unit))


def expected_nearest(points, discounts, queries, own, k):
    s = table_of_s(points, queries)
    if own is not None:
        s[torch.arange(len(own)), own] = math.inf
    s = torch.nn.functional.pad(s, (0, k), value=math.inf)
    costs = s if discounts is None else 2 * s.asinh() - torch.nn.functional.pad(discounts, (0, k))
    indices = costs.argsort(dim=1, stable=True)[:, :k]
    s = s.gather(1, indices)
    return indices.where(s < math.inf, -1), s


SETTINGS = ["high", "medium", "autocast", "all=tf32", "all=bf16", "mkldnn=bf16", "matmul=bf16"]


@contextlib.contextmanager
def precision(setting):
    backends = torch.backends
    owners = {"all": backends, "mkldnn": backends.mkldnn}
    if hasattr(backends, "fp32_precision"):
        owners |= {"matmul": backends.mkldnn.matmul, "cuda": backends.cuda.matmul}
    elif "=" in setting:
        pytest.skip("this torch has no fp32_precision")
    before = [(owner, owner.fp32_precision) for owner in owners.values() if len(owners) > 2]
    try:
        if "=" in setting:
            owner, value = setting.split("=")
            owners[owner].fp32_precision = value
        elif setting != "autocast":
            torch.set_float32_matmul_precision(setting)
        with torch.autocast("cpu", enabled=setting == "autocast"):
            yield
    finally:
        torch.set_float32_matmul_precision("highest")
        for owner, value in before:
            owner.fp32_precision = value
