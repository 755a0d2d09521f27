"""The steps of the paper's construction, one at a time."""

import math

import mpmath
import pytest
import torch

from tests.support.native import BACKENDS
from tests.support.oracle import _on_hyperboloid
from tests.support.pairs import every_pair
from tests.support.points import COORDINATES, cloud, place, seeded
from torch_hypcore import geometry
from torch_hypcore.rows.conversion import Options
from torch_hypcore.selection.guarantee.rules import Rounding
from torch_hypcore.selection.paper import (
    Frames,
    build_nets,
    cap_certificate,
    grid_representatives,
    nearest_in_net,
    seen_from_anchors,
    shell_witnesses,
)


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=seeded(seed), dtype=torch.float64)


def on_circle(angle):
    return torch.stack([angle.cos(), angle.sin()], -1)


def around_origin(radius, direction):
    return Frames(torch.zeros(len(radius), dtype=torch.int64), radius, direction, 0 * radius)


def chord_of_cap(r, s, t):
    """The cap that a ball of radius t, centred s from the origin, cuts from the sphere at r."""
    return math.sqrt(2 * (math.cosh(t) - math.cosh(r - s)) / (math.sinh(r) * math.sinh(s)))


def chords_and_distances(r, s, directions):
    rows = place(directions.new_full((len(directions),), r), directions)
    centre = place(directions.new_tensor(s), directions[0])
    return (directions - directions[0]).norm(dim=1), geometry.distance(rows, centre, c=1.0)


SECTIONS = [(2.0, 1.0, 1.5), (0.3, 0.5, 0.4), (6.0, 7.0, 8.0), (3.0, 0.5, 2.6)]


@pytest.mark.parametrize(("r", "s", "t"), SECTIONS)
def test_a_ball_cuts_a_cap_from_a_sphere(r, s, t):
    directions = cloud(20_000, 3, coordinates="polar")[:, 1:]
    chords, distances = chords_and_distances(r, s, directions)
    assert 1 < (distances <= t).sum() < len(directions)
    assert torch.equal(distances <= t, chords <= chord_of_cap(r, s, t))


@pytest.mark.parametrize("h", [0.05, 0.6])
@pytest.mark.parametrize(("r", "s", "t"), SECTIONS)
def test_a_cap_grows_exponentially_with_the_ball(r, s, t, h):
    chords, distances = chords_and_distances(r, s, on_circle(math.pi * uniform(20_000)))
    cap = chords[distances <= t].max()
    gained = (chords > cap) & (chords <= math.exp(h / 2) * cap)
    assert gained.any()
    assert distances[gained].max() <= t + h


def growth_needed(x, kept, k):
    """The most that a searched-for family of k ≤ 2 balls over `kept` must grow to cover `x`.

    One ball takes the j kept rows nearest to a seed, and the other takes the rest.
    """

    def growth_of(group):
        centre = (group.amin(0) + group.amax(0)) / 2
        radius = (group - centre).norm(dim=1).max()
        return ((x - centre).norm(dim=1) / radius).nan_to_num(nan=0.0, posinf=math.inf)

    worst = growth_of(kept).max()
    for seed in kept[:: math.ceil(len(kept) / 6)] if k == 2 else []:
        ordered = kept[(kept - seed).norm(dim=1).argsort()]
        jumps = (ordered - seed).norm(dim=1).diff().topk(8).indices + 1
        for j in {*jumps.tolist(), *range(1, len(kept), math.ceil(len(kept) / 12))}:
            worst = max(worst, growth_of(ordered[:j]).minimum(growth_of(ordered[j:])).max())
    return float(worst)


@pytest.mark.parametrize("gamma", [1.0, 0.2])
@pytest.mark.parametrize("dim", [1, 2])
def test_one_ball_over_the_certificate_nearly_covers_all(dim, gamma, backend):
    x = uniform(6000, 1) if dim == 1 else on_circle(2 * uniform(6000))
    kept = cap_certificate(x, 1, gamma, backend=backend)
    assert len(kept) < len(x) / 5
    assert growth_needed(x, x[kept], 1) <= 1 + gamma / 16


def test_two_caps_need_the_recursion_and_it_suffices(backend):
    # The speck is one cell of the net, so a cap of radius 0 can cover its only net row.
    arc, speck = 0.5 * uniform(30_000), 3 + 1e-6 * uniform(2000, seed=1)
    x = on_circle(torch.cat([speck, arc]))
    net_alone = cap_certificate(x, 1, 1.0, backend=backend)
    assert growth_needed(x, x[net_alone], 2) > 2
    kept = cap_certificate(x, 2, 1.0, backend=backend)
    assert len(kept) < len(x) / 2
    assert 1 < (kept < len(speck)).sum() < len(speck) / 10
    assert growth_needed(x, x[kept], 2) <= 2


def test_nets_are_separated_and_cover_their_own_cells(backend):
    cell = torch.repeat_interleave(torch.tensor([1500, 3, 700, 1200]))
    z = on_circle(uniform(len(cell)) * torch.tensor([3, 1, 1e-5, 0.5])[cell])
    net = build_nets(z, cell, torch.zeros_like(cell, dtype=torch.bool), 2, 1.0, backend)
    nearest = nearest_in_net(z, cell, net, backend)
    assert net.sum() < len(z) / 3
    assert net[nearest].all()
    assert torch.equal(cell[nearest], cell)
    for own in (cell == number for number in range(4)):
        chords = (z[own, None] - z[own]).norm(dim=-1)
        tau = chords[0].minimum(chords[chords[0].argmax()]).max() / 64
        gaps = chords[:, net[own]].amin(1)
        assert gaps.max() <= tau < chords[net[own]][:, net[own]].fill_diagonal_(9).min()
        assert torch.allclose((z - z[nearest])[own].norm(dim=1), gaps, rtol=1e-12, atol=0)


def test_copies_and_deep_recursion_end(backend):
    assert cap_certificate(torch.ones(5000, 3), 10**6, 0.5, backend=backend).tolist() == [0]
    assert cap_certificate(torch.ones(0, 3), 2, 0.5, backend=backend).tolist() == []
    # Every cell holds a smaller copy of the whole, down to where squares underflow.
    x = 2.0 ** -torch.arange(1000, dtype=torch.float64)[:, None]
    assert len(cap_certificate(x, 200, 1.0, backend=backend)) == len(x)


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_the_certificate_does_not_depend_on_scale(scale, backend):
    x = uniform(2000, 1)
    kept = cap_certificate(x, 1, 1.0, backend=backend)
    assert torch.equal(cap_certificate(x * scale, 1, 1.0, backend=backend), kept)


@pytest.mark.parametrize(
    ("x", "k", "gamma", "message"),
    [
        (torch.ones(3), 1, 1.0, "shape"),
        (torch.ones(3, 0), 1, 1.0, "columns"),
        (torch.tensor([[0.0], [math.nan]]), 1, 1.0, "row 1 of x is not finite"),
        (torch.ones(3, 2), 0, 1.0, "k=0"),
        (torch.ones(3, 2), 1, 1.5, "gamma=1.5"),
    ],
)
def test_the_certificate_checks_its_arguments(x, k, gamma, message):
    with pytest.raises(ValueError, match=message):
        cap_certificate(x, k, gamma)


@pytest.mark.parametrize("k", [1, 2])
def test_shell_witnesses_are_nearly_as_far_as_their_shell(k, backend):
    width, count = 1.0, 12_000
    angle = 1e-4 * uniform(count) + 2 * (torch.arange(count) % 3)
    radius, direction = 10 + 2 * uniform(count, seed=1), on_circle(angle)
    keep = shell_witnesses(around_origin(radius, direction), k, width, backend)
    assert keep.sum() < count / 2
    # Centres on the rays of rows, where a small turn changes a distance most.
    rays = direction[(count * uniform(300, k, seed=2)).long()]
    centres = place(14 * uniform(300, k, seed=3), rays)
    distances = geometry.pairwise_distance(centres, place(radius, direction), c=1.0).amin(1)
    for shell in (radius < 11, radius >= 11):
        excess = distances[:, shell].amax(1) - distances[:, shell & keep].amax(1)
        assert 0 < excess.max() <= 2 * width


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_grid_cells_are_small(dim):
    polar = cloud(3000, dim, 1.0, inner=0.8, coordinates="polar")
    keep = grid_representatives(around_origin(polar[:, 0], polar[:, 1:]), 0.15)
    x = place(polar[:, 0], polar[:, 1:])
    assert keep.sum() < len(x) / 2
    assert geometry.pairwise_distance(x, x[keep], c=1.0).amin(1).max() <= 2 * 0.15


@mpmath.workdps(400)  # the blur of the anchor itself is about 1e-143, and acosh halves the digits
def distance_to_view(anchor, row, radius, direction, c, coordinates):
    """From where `row` truly goes as `anchor` moves to the origin, to (radius, direction)."""
    (t, *a), (s, *v) = (
        _on_hyperboloid([mpmath.mpf(value) for value in p.tolist()], mpmath.mpf(c), coordinates)
        for p in (anchor, row)
    )
    inner = mpmath.fdot(a, v)
    moved = [value + (inner / (1 + t) - s) * step for value, step in zip(v, a, strict=True)]
    along = mpmath.fdot(moved, direction.tolist()) / mpmath.norm(direction.tolist())
    radius = float(radius)
    return mpmath.acosh(max(1, (t * s - inner) * mpmath.cosh(radius) - along * mpmath.sinh(radius)))


@every_pair(
    coordinates=COORDINATES,
    dtype=[torch.float32, torch.float64],
    c=[1.0, 0.37, 1e-6],
    backend=BACKENDS,
)
def test_the_error_bound_holds_for_the_mobius_map(coordinates, dtype, c, backend):
    farthest = 50.0 if coordinates != "ball" else 33.0 if dtype == torch.float64 else 14.0
    for depth in (1e-9, 1.0, 12.0, farthest):
        polar = cloud(16, 3, depth, inner=depth / 2, coordinates="polar")
        heading = polar[:, 1:].clone()
        heading[8:] = heading[0] + 0.01 ** torch.arange(1, 9.0)[:, None] * heading[8:]
        heading /= heading.norm(dim=1, keepdim=True)
        x = place(polar[:, 0], heading, coordinates, c).to(dtype)
        rows = Options(None, c, coordinates, "raise", backend).convert(x)
        anchor, rounding = rows.points.cut(0, 1), Rounding.of(rows)
        frames = seen_from_anchors(rows.points, anchor, rows.space, rounding, backend)
        for row, _, radius, direction, blur in zip(x, *frames, strict=True):
            assert distance_to_view(x[0], row, radius, direction, c, coordinates) <= float(blur)
        assert depth > 12 or frames.error.max() < 1e-3 * depth
