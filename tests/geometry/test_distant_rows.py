"""Hyperboloid and polar rows out to the limit of 300, against mpmath."""

import math

import mpmath
import pytest
import torch

from tests.support.clipping import CLIPS
from tests.support.oracle import exact_distance, exact_distances
from torch_hypcore import (
    CoresetStream,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    assign,
    distributed,
    enclosing_ball,
    geometry,
    kcenter,
    kmeans,
)
from torch_hypcore.rows import resolution

FORMS = ["angle", "direction", "hyperboloid", "hyperboloid-space"]
LIMIT = "which is the limit"
POLAR = {"coordinates": "polar"}


@pytest.fixture(autouse=True)
def enough_digits():
    with mpmath.workdps(700):
        yield


def polar(*rows):
    return torch.tensor(rows, dtype=torch.float64)


def crowd(form, depth, seed, c=1.0, count=12):
    """Rows on one ray, some ulps of angle from it, at other small angles, and far from it."""
    generator = torch.Generator().manual_seed(seed)

    def noise(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    r = (depth * (1 - 0.03 * noise(count, 1).abs())).clamp(0, 300) / c**0.5
    r[1], r[5] = r[0] * (1 - 1e-13), r[4]
    heading = noise(1, 1 if form == "angle" else 4).repeat(count, 1)
    heading[3:6] = heading[3:6].nextafter(heading[3:6] + 1)
    heading[5] = heading[5].nextafter(heading[5] + 1)
    heading[6:] += noise(count - 6, heading.shape[1]) * torch.logspace(-14, 0, count - 6)[:, None]
    if form in ("angle", "direction"):
        heading[2] *= 1 if form == "angle" else 4
        return torch.cat([r, heading], 1), {"c": c, **POLAR}
    v = (r * c**0.5).sinh() * heading / heading.norm(dim=1, keepdim=True) / c**0.5
    v[2] = v[0] / 2
    if form == "hyperboloid":
        v = torch.cat([(1 / c + v.square().sum(1, keepdim=True)).sqrt(), v], 1)
    return v, {"c": c, "coordinates": form}


def close(found, right):
    return torch.allclose(found, torch.as_tensor(right, dtype=torch.float64), rtol=1e-9, atol=0)


@pytest.mark.parametrize("form", FORMS)
def test_distances_agree_with_mpmath(form):
    depths = [1e-9, 1e-3, 1, 10, 25, 40, 100, 299]
    for seed, depth in enumerate(depths, FORMS.index(form)):  # each depth meets each curvature
        x, space = crowd(form, depth, seed % 3, [1.0, 0.3, 1e-20][seed % 3])
        right, table = exact_distances(x, x, **space), geometry.pairwise_distance(x, **space)
        assert close(table, right)
        assert torch.allclose(table, table.T, rtol=1e-15, atol=0)
        assert close(geometry.pairwise_distance(x[:5], x[None], **space)[0], right[:5])
        assert close(geometry.distance(x[:, None], x, **space), right)
        assert close(geometry.distance(x[0], x[2], **space), right[0, 2])


@pytest.mark.parametrize(
    "pair",
    [
        polar([40, 0.7], [41, 0.7]),
        polar([100, 0.7], [101, 0.7]),
        polar([300, 0.0], [300, 5e-324]),
        polar([80, math.pi], [80, -math.pi]),
        polar([80, 0.3], [80, 0.3 + 2 * math.pi]),
        polar([0, 0.3], [1e-12, 2.0]),
        polar([200, 1, 2, 3], [201, 3, 6, 9]),
        polar([200, 1e-200, 2e-200, 0], [201, 1e200, 2e200, 0]),
        polar([0, 0, 0, 0], [1e-13, 1, 0, 0]),
    ],
    ids=str,
)
def test_hard_pairs(pair):
    assert close(geometry.distance(*pair, **POLAR), exact_distance(*pair, **POLAR))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("depth", [1, 40, 140])
def test_moving_a_row_to_the_origin_keeps_its_distances(form, depth):
    x, space = crowd(form, depth, 3, 0.5)
    origin = geometry.to_origin(x[0], x[0], **space)
    moved = geometry.to_origin(x[0], x, **space)
    assert close(exact_distances(origin[None], moved, **space), exact_distances(x[:1], x, **space))


def test_a_sum_of_opposite_rows_keeps_its_digits():
    x, y = polar([60, 1, 2, 3], [61, -1, -2, -3])
    assert close(geometry.mobius_add(x, y, **POLAR)[0], 1.0)
    x, y = polar([60, 0.0], [61, math.pi])  # which is 1.2e-16 short of opposite
    right = exact_distance(polar([60, 0.0])[0], polar([61, math.sin(math.pi)])[0], **POLAR)
    assert close(geometry.mobius_add(x, y, **POLAR)[0], right)


def test_gradients_between_distant_rows():
    x = polar([100, 0.7], [101, 0.7]).requires_grad_()
    (gradient,) = torch.autograd.grad(geometry.pairwise_distance(x, **POLAR)[0, 1], x)
    assert torch.allclose(gradient[:, 0], polar(-1, 1))
    # An angle moves a row by sinh r times as much, and that is the scale of its rounding.
    assert gradient[:, 1].abs().max() < 1e-14 * math.sinh(100)


@pytest.mark.parametrize(
    ("form", "depth"),
    [("angle", 3), ("direction", 3), ("hyperboloid-space", 0.5), ("hyperboloid-space", 3)],
)
def test_derivatives_of_close_rows_are_those_of_the_plain_formula(form, depth, monkeypatch):
    x, space = crowd(form, depth, 0)
    x = torch.stack([x[0], x[0] * (1 + 1e-3 * torch.arange(1, x.shape[1] + 1))])

    def derivatives():
        def length(rows):
            return geometry.distance(rows[0], rows[1], **space)

        return torch.func.jacrev(length)(x), torch.func.hessian(length)(x)

    plain = derivatives()
    monkeypatch.setattr(geometry.functions, "least_chord", lambda *_: 1.0)
    for found, right in zip(derivatives(), plain, strict=True):
        assert torch.allclose(found, right, rtol=1e-6, atol=1e-6 * float(right.abs().max()))


@pytest.mark.parametrize(
    ("function", "form", "compiler"),
    [
        (geometry.distance, "hyperboloid", "eager"),
        (geometry.pairwise_distance, "angle", "eager"),
        (geometry.pairwise_distance, "direction", "aot_eager"),  # which calls an operator
    ],
)
def test_a_compiled_distance_is_as_exact(function, form, compiler):
    x, space = crowd(form, 100, 0)
    found = torch.compile(function, backend=compiler, fullgraph=True)(x[:1], x, **space)
    assert close(found.flatten(), exact_distances(x[:1], x, **space)[0])


def check_figures(found, right, initial=(), is_pooled=False):
    picks = [*initial, *found.indices.tolist()]
    before = torch.nn.functional.pad(right[:, picks], (1, 0), value=math.inf).cummin(1).values
    steps = range(len(initial), len(picks))
    assert close(found.radii, [before[picks[step], step] for step in steps])
    assert close(found.cover_radius, before[:, -1].max())
    if not is_pooled:
        assert close(found.radii, before[:, len(initial) : -1].amax(0))


# Each form meets a depth that z resolves and one that it does not, and so does each backend.
NEAR_AND_FAR = pytest.mark.parametrize(
    ("form", "depth", "backend"),
    [
        ("angle", 1, "native"),
        ("angle", 299, "torch"),
        ("direction", 20, "native"),
        ("direction", 50, "native"),
        ("hyperboloid", 20, "torch"),
        ("hyperboloid", 299, "native"),
        ("hyperboloid-space", 1, "native"),
        ("hyperboloid-space", 60, "native"),
    ],
    indirect=["backend"],
)


@NEAR_AND_FAR
def test_picks_and_radii_are_right(form, depth, backend, monkeypatch):
    x, space = crowd(form, depth, 1, 0.7)
    x = torch.cat([x, x[:3]])
    right = exact_distances(x, x, **space)
    for size, initial in [(1, []), (4, []), (9, []), (15, []), (8, [0, 7]), (13, [])]:
        if size == 13:  # as for many rows
            monkeypatch.setattr(resolution, "_FEW_PAIRS", 0)
            monkeypatch.setattr(resolution, "_FRONT", 4)
        module = HyperbolicKCenterCoreset(size=size, backend=backend, **space)
        call = {"initial": initial} if initial else {}
        found = module.select(x, **call)
        check_figures(found, right, initial)
    assert module(x).equal(found.indices)
    check_figures(distributed.select(module, x), right)


@CLIPS
@pytest.mark.parametrize("layout", ["padded", "ragged", "pool"])
def test_radii_are_right_in_every_layout(layout, backend):
    sets = [crowd("angle", depth, 2)[0] for depth in (2, 60, 200)]
    sets[1][7] = math.nan
    options = {"size": 7, "backend": backend, "on_invalid": "clip", **POLAR}
    module = HyperbolicKCenterCoreset(**options, pool=1.2 if layout == "pool" else None)
    if layout == "ragged":
        found = module.select(torch.cat(sets), batch=torch.arange(36) // 12)
        found = found._replace(indices=found.indices.view(3, 7) % 12, radii=found.radii.view(3, 7))
    else:
        found = module.select(torch.stack(sets))
    for place, x in enumerate(sets):
        finite = x.isfinite().all(1)
        x = x.where(finite[:, None], x[found.indices[place, 0]])
        own = type(found)(*(None if field is None else field[place] for field in found))
        check_figures(own, exact_distances(x, x, **POLAR), is_pooled=layout == "pool")


@pytest.mark.parametrize("depth", [40, 100])
def test_two_rows_on_a_ray_need_no_warning(depth, backend):
    x, options = polar([depth, 0.7], [depth + 1, 0.7]), {"backend": backend, **POLAR}
    assert close(HyperbolicKCenterCoreset(size=1, **options).select(x).cover_radius, 1.0)
    assert close(HyperbolicKCenterCoreset(size=2, **options).select(x).radii[1], 1.0)
    assert close(assign(x, x[:1], **options).distances, [0.0, 1.0])


def test_rows_with_equal_z_have_a_cover_radius(backend):
    v = math.sinh(50) * polar([0.6, 0.8]).repeat(2, 1)
    v[1] = v[1].nextafter(2 * v[1])
    space = {"coordinates": "hyperboloid-space"}
    found = HyperbolicKCenterCoreset(size=1, backend=backend, **space).select(v)
    assert close(found.cover_radius, exact_distance(*v, **space))


def test_a_stream_keeps_the_ends_of_a_distant_ray():
    stream = CoresetStream(size=2, **POLAR)
    stream.update(polar([61, 0.7], [62, 0.7], [61.5, 0.7]))
    stream.update(polar([60.5, 0.7], [70, 0.7], [69, 0.7]))
    assert stream.rows[:, 0].tolist() == [70, 62]


def test_many_copies_and_one_distant_row_need_no_warning(backend):
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(300, 2, generator=generator, dtype=torch.float64).mul(6).repeat(20, 1)
    x[0, 0] = 80
    for size in (100, 400):
        found = HyperbolicKCenterCoreset(size=size, backend=backend, **POLAR).select(x)
        assert (found.cover_radius == 0) == (size == 400)


def test_a_compiled_selection_is_as_exact():
    x, space = crowd("direction", 60, 1)
    select = HyperbolicKCenterCoreset(size=10, **space).select
    found = torch.compile(select, backend="eager", fullgraph=True)(x)
    check_figures(found, exact_distances(x, x, **space))


@NEAR_AND_FAR
def test_every_other_radius_is_right_and_no_lower_bound_is_too_high(form, depth, backend):
    x, space = crowd(form, depth, 4)
    right, options = exact_distances(x, x, **space), {"backend": backend, **space}
    assert close(assign(x, x[[1, 4, 9]], **options).distances, right[:, [1, 4, 9]].amin(1))

    def fitted(call, *arguments):
        """No result only where a search cannot tell the rows apart."""
        try:
            return call(x, *arguments, **options)
        except ValueError as error:
            if depth < 35 or LIMIT not in str(error):
                raise

    for discrete in (False, True):
        if found := fitted(kcenter, 7, discrete):
            assert close(found.radius, exact_distances(x, found.centers, **space).amin(1).max())
            assert found.lower_bound <= found.radius
    if found := fitted(kmeans, 3):
        nearest = exact_distances(x, found.centers, **space).amin(1)
        assert close(found.inertia, nearest.square().sum())

    stream = CoresetStream(size=9, **options)
    for chunk in x.split(5):
        stream.update(chunk)
    found = stream.result()
    between = right[found.indices][:, found.indices]
    assert close(found.radii[1:], [between[i, :i].min() for i in range(1, 9)])
    assert found.cover_radius >= right[:, found.indices].amin(1).max()


@pytest.mark.parametrize("depth", [1, 10, 14, 20, 28, 34, 60, 298])
def test_an_enclosing_ball_on_a_ray_is_right(depth):
    x = polar([depth, 0.7], [depth + 1, 0.7])
    assert close(enclosing_ball(x, **POLAR).radius, 0.5)
    assert close(enclosing_ball(geometry.to_origin(x[0], x, **POLAR), **POLAR).radius, 0.5)
    assert torch.equal(enclosing_ball(x[:1], **POLAR).center, x[0])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: kmeans(x, 2, **POLAR),
        lambda x: distributed.select(HyperbolicRepresentatives(size=2, **POLAR), x),
    ],
)
def test_work_that_rounding_would_decide_is_refused(call):
    x = torch.stack([torch.linspace(60, 65, 20), torch.full((20,), 0.7)], 1).double()
    with pytest.raises(ValueError, match=LIMIT):
        call(x)
    call(geometry.to_origin(x[0], x, **POLAR))


def test_near_copies_are_no_obstacle_where_rows_are_placed_finely_enough():
    x = torch.stack([torch.full((20,), 23), torch.linspace(0, 6, 20)], 1).double()
    picks = HyperbolicRepresentatives(size=5, **POLAR)(torch.cat([x, x.nextafter(x + 1)]))
    assert len((picks % 20).unique()) == 5
