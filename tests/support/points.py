"""Seeded inputs."""

import torch
from torch.nn.functional import normalize

COORDINATES = ["ball", "hyperboloid", "hyperboloid-space", "polar"]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def line(*positions):
    """Rows on one geodesic at c = 1, so that distances are differences of positions."""
    along = (torch.tensor(positions, dtype=torch.float64) / 2).tanh()
    return torch.stack([along, torch.zeros_like(along)], 1)


def place(radius, heading, coordinates="ball", c=1.0):
    """Rows at `radius` (at curvature 1) from the origin, along unit vectors."""
    radius, root = radius[..., None], c**0.5
    if coordinates == "ball":
        return (radius / 2).tanh() * heading / root
    if coordinates == "polar":
        return torch.cat([radius / root, heading], -1)
    space = radius.sinh() * heading / root
    return torch.cat([radius.cosh() / root, space], -1) if coordinates == "hyperboloid" else space


def cloud(rows, dim, radius=6.0, *, inner=0.0, seed=0, coordinates="ball", c=1.0):
    """Float64 rows in uniform directions, from `inner` to `radius` away from the origin."""
    generator, shape = seeded(seed), rows if isinstance(rows, tuple) else (rows,)
    heading = torch.randn(*shape, dim, generator=generator, dtype=torch.float64)
    share = torch.rand(shape, generator=generator, dtype=torch.float64)
    heading /= heading.norm(dim=-1, keepdim=True)
    return place(inner + (radius - inner) * share, heading, coordinates, c)


def noisy(rows, seed=0):
    """Wide ball rows, and the signal in their first three columns. The rest is as much noise."""
    generator = seeded(seed)
    signal, noise = (
        normalize(torch.randn(rows, dim, generator=generator, dtype=torch.float64))
        for dim in (3, 20)
    )
    radii = 6 + 2 * torch.rand(rows, 1, generator=generator, dtype=torch.float64)
    return (radii / 2).tanh() * normalize(torch.cat([signal, noise], 1)), signal
