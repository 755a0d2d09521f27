"""Hyperboloid rows whose time column does not fit the rest."""

import re

import geoopt
import pytest
import torch

from tests.support.disk import from_disk
from tests.support.points import cloud, line, seeded
from torch_hypcore import (
    CoresetStream,
    HyperbolicKCenter,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    geometry,
    kcenter,
)

SHEET = {"coordinates": "hyperboloid"}


def sheet(c, inner, outer, dtype=torch.float64, count=200):
    generator = torch.Generator().manual_seed(0)
    heading = torch.randn(count, 8, generator=generator, dtype=torch.float64)
    r = torch.linspace(inner, outer, count, dtype=torch.float64)[:, None]
    v = (r.sinh() * heading / heading.norm(dim=1, keepdim=True) / c**0.5).to(dtype)
    return torch.cat([(1 / c + v.square().sum(1, keepdim=True)).sqrt(), v], 1)


def drifted(x, by):
    noise = torch.rand(x.shape, generator=seeded(), dtype=x.dtype)
    return x * (1 + by * (2 * noise - 1))


def time_last(*depths):
    t = torch.tensor(depths, dtype=torch.float64)
    return torch.stack([t.sinh(), 0 * t, t.cosh()], 1)


CALLS = [
    HyperbolicKCenterCoreset(size=1, **SHEET),
    lambda x: kcenter(x, 1, **SHEET),
    lambda x: CoresetStream(k=1, **SHEET).update(x),
    lambda x: geometry.pairwise_distance(x, **SHEET),
]


def test_the_error_names_the_curvature_that_gives_the_right_distance():
    x, y = torch.tensor([[13**0.5, 3, 0], [13**0.5, 0, 3]])
    with pytest.raises(ValueError, match=r"pass c=0\.25,"):
        geometry.distance(x, y, **SHEET)
    assert geometry.distance(x, y, c=0.25, **SHEET).item() == pytest.approx(3.6945, abs=1e-4)
    kept = geometry.distance(x[1:], y[1:], coordinates="hyperboloid-space")
    assert kept.item() == pytest.approx(2.9932, abs=1e-4)


def test_two_arguments_of_one_row_each_can_agree():
    with pytest.raises(ValueError, match=r"pass c=0\.5,"):
        geometry.distance(*sheet(0.5, 4, 5, count=2), **SHEET)


@pytest.mark.parametrize(
    ("x", "c"),
    [
        (sheet(0.25, 0, 5), 0.25),
        (sheet(4.0, 0, 0.5), 4),  # which lie inside the unit ball
        (sheet(2.0, 1, 30, torch.float32), 2),
        (sheet(2.0, 1, 5, torch.float32).double(), 2),
        (sheet(0.5, 9, 12), 0.5),
        (sheet(1.01, 0, 3), 1.01),
        (drifted(sheet(0.8, 1.5, 5, torch.float32), 1e-4), 0.8),
    ],
)
def test_another_curvature_is_named(x, c):
    for call in CALLS:
        with pytest.raises(ValueError, match="off the hyperboloid") as refusal:
            call(x)
        assert float(re.search("pass c=(.*?),", str(refusal.value))[1]) == pytest.approx(c, 3e-3)
    with pytest.warns(UserWarning, match="the time column says"):
        HyperbolicKCenterCoreset(size=3, on_invalid="clip", **SHEET)(x)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (time_last(1, 2, 4, 8), "put time first"),
        (time_last(4, 5, 8), "put time first"),
        (sheet(1.0, 5, 20, torch.float32).abs().roll(-1, 1), "put time first"),
        (cloud(50, 4).abs(), "coordinates='ball'"),
        (cloud(50, 4).abs().bfloat16() / 2, "coordinates='ball'"),
        (line(5, 6, 7), "coordinates='ball'"),
        (line(1), "coordinates='ball'"),
        (cloud(50, 4, coordinates="polar"), "that the rows were made in"),
        (sheet(1.0, 1, 9)[:, 1:].abs(), "hyperboloid-space"),
        (torch.cat([sheet(0.25, 0, 2), sheet(4.0, 0, 2)]), "that the rows were made in"),
        (torch.cat([sheet(1.0, 0, 9), torch.ones(1, 9)]), "row 200 .*1 of 201"),
    ],
)
def test_rows_in_another_form_are_refused(x, cause):
    for call in CALLS:
        with pytest.raises(ValueError, match=cause):
            call(x)


@pytest.mark.parametrize(
    "x",
    [
        sheet(1.0, 0, 40),
        sheet(1.0, 6, 20, torch.float32),
        sheet(1.0, 6, 20, torch.float32).double(),
        sheet(1.0, 0, 9, torch.bfloat16),
        sheet(1.0, 0, 9, torch.bfloat16).float(),
        sheet(1.0, 0, 5, torch.float16).double(),
        sheet(1.0, 0, 6).round(decimals=2),
        drifted(sheet(1.0, 0, 12, torch.float32), 5e-3),
        drifted(sheet(1.0, 0, 1e-3, torch.float32), 1e-3),
        sheet(1.0, 0, 9) * torch.tensor([1.001] + [1] * 8),
        sheet(1.001, 0, 3),
        sheet(0.25, 25, 40),  # no evidence
    ],
)
def test_rounding_is_no_evidence(x):
    module = HyperbolicKCenterCoreset(size=1, **SHEET)
    for rows in (x, *x[:30:2].split(1), *x[30:90].split(2)[::2], *x[90:].split(5)[::2]):
        assert len(module(rows)) == 1


def test_rows_from_training_with_a_learned_curvature_pass():
    manifold = geoopt.Lorentz(learnable=True)
    tangents = manifold.logmap0(sheet(1.0, 0.1, 3, torch.float32)).detach().requires_grad_()
    optimizer = torch.optim.Adam([tangents, manifold.k], lr=0.05)
    module = HyperbolicKCenterCoreset(size=5, manifold=manifold)
    for _ in range(5):
        x = manifold.expmap0(tangents)
        optimizer.zero_grad()
        x[:, 0].mean().backward()
        optimizer.step()
        assert len(module(x)) == 5  # which were made one step ago


LEARNED = [
    {"manifold": geoopt.Lorentz(learnable=True)},
    {"manifold": geoopt.Scaled(geoopt.Lorentz(learnable=True), 1.0)},
    {"c": torch.tensor(1.0), **SHEET},
    {"c": lambda: 1.0, **SHEET},
]


@pytest.mark.parametrize("space", LEARNED)
def test_a_learned_curvature_takes_rows_of_any_earlier_one(space):
    ages = [sheet(c, 0, outer) for c in (0.01, 0.7, 50) for outer in (0.1, 20)]
    module = HyperbolicKCenterCoreset(size=4, **space)
    for x in (*ages, torch.cat(ages), torch.cat(ages).bfloat16()):
        right = HyperbolicKCenterCoreset(size=4, coordinates="hyperboloid-space")(x[:, 1:])
        assert module(x).equal(right)


def test_so_does_a_compiled_distance():
    x, space = torch.cat([sheet(c, 0, 3, torch.float32, 4) for c in (0.01, 0.7, 50)]), LEARNED[0]
    compiled = torch.compile(geometry.distance, fullgraph=True, backend="eager")
    assert torch.allclose(compiled(x, x.flip(0), **space), geometry.distance(x, x.flip(0), **space))


@pytest.mark.parametrize("space", LEARNED)
def test_a_learned_curvature_refuses_rows_that_fit_none(space):
    module = HyperbolicKCenterCoreset(size=1, **space)
    for x in (time_last(1, 2, 4, 8), time_last(4, 5, 8)):
        with pytest.raises(ValueError, match="put time first"):
            module(x)
    with pytest.raises(ValueError, match="coordinates='ball'"):
        module(cloud(50, 4).abs())


def test_a_learned_scale_leaves_the_curvature_fixed():
    manifold = geoopt.Scaled(geoopt.Lorentz(), 2.0, learnable=True)
    with pytest.raises(ValueError, match=r"c=0\.25"):
        kcenter(sheet(0.25, 0, 3), 1, manifold=manifold)


def test_an_estimator_takes_its_centres_after_the_curvature_has_moved():
    manifold, x = geoopt.Lorentz(learnable=True), sheet(1.0, 0, 2, count=20)
    model = HyperbolicKCenter(3, discrete=True, manifold=manifold).fit(x)
    manifold.k.data.fill_(3)
    assert model.predict(manifold.projx(model.cluster_centers_).detach()).tolist() == [0, 1, 2]


def test_masked_rows_are_no_evidence_and_a_manifold_is_checked_too():
    x = torch.cat([sheet(0.25, 0, 2), sheet(1.0, 1, 2)])
    module = HyperbolicKCenterCoreset(size=1, manifold=geoopt.Lorentz())
    assert module(x, mask=torch.arange(400) >= 200).tolist() == [399]
    with pytest.raises(ValueError, match=r"c=0\.25"):
        module(x, mask=torch.arange(400) < 200)


def test_a_compiled_graph_gives_no_result_for_such_rows():
    x, options = time_last(1, 2, 4, 8).float(), {"fullgraph": True, "backend": "eager"}
    with pytest.raises(ValueError, match="put time first"):
        torch.compile(CALLS[0], **options)(x)
    assert torch.compile(CALLS[-1], **options)(x)[0].isnan().all()


def test_a_saved_stream_is_not_held_to_its_time_column():
    stream = CoresetStream(size=3, **SHEET)
    stream.update(sheet(1.0, 0, 3))
    state = stream.state_dict()
    state["rows"][:, 0] *= 2
    stream.load_state_dict(state)
    stream.update(sheet(1.0, 0, 1))
    assert stream.result().indices.equal(state["indices"])


@pytest.mark.parametrize("kind", [HyperbolicKCenterCoreset, HyperbolicRepresentatives])
def test_rows_on_disk_warn_once_and_name_the_row_of_the_file(kind):
    x = cloud(40, 2, coordinates="hyperboloid")
    x[[13, 27], 0] += 1
    with pytest.warns(UserWarning, match="time column: row 13 is off") as caught:
        from_disk(kind(size=2, on_invalid="clip", **SHEET), x, chunk_size=10)
    assert len(caught) == 1
