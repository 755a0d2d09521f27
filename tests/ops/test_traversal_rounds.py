"""The torch backend in rounds makes the picks of one pass for each pick."""

import functools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.cuda_host import cases
from tests.support.points import cloud, seeded
from tests.support.strategies import clouds
from torch_hypcore import backends, datasets, geometry, ops
from torch_hypcore.ops import torch_traversal
from torch_hypcore.rows.conversion import Options


@pytest.fixture
def small_rounds(monkeypatch):
    """Rounds on any input, with a front of 16 rows, which never give up."""
    for name, value in {
        "LEAST_ROWS": 1,
        "LEAST_PICKS": 0,
        "CPU_FRONT": 16,
        "FREE_ROUNDS": 10**4,
    }.items():
        monkeypatch.setattr(torch_traversal, f"_{name}", value)


def by_steps(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch_traversal, "_LEAST_ROWS", math.inf)
        return ops.farthest_first(*arguments, "torch")


def test_each_pick_is_the_farthest_and_the_first_among_copies(small_rounds):
    @settings(max_examples=40)
    @given(clouds(sizes=[300, 20, 1]), st.sampled_from([0, 1, 40, 300]))
    def check(recipe, size):
        x, rows = recipe.x, Options(c=recipe.c).convert(recipe.x)
        size = min(size, len(x))
        found = ops.farthest_first(rows.points, rows.depth, None, size, "torch")
        table = (geometry.pairwise_distance(x.double(), c=recipe.c) * recipe.c**0.5 / 2).sinh()
        left, taken = torch.full_like(rows.w, math.inf), torch.zeros(len(x), dtype=torch.bool)
        for pick, radius in zip(found.indices, found.radii, strict=True):
            assert not taken[pick]
            assert left[pick] >= left.max() * (1 - 1e-5)
            assert radius.item() == pytest.approx(left[pick].item(), rel=1e-5, abs=0)
            assert taken[:pick][(x[:pick] == x[pick]).all(1)].all()
            left, taken[pick] = left.minimum(table[pick]), True
        assert found.cover.item() == pytest.approx(left.max().item(), rel=1e-5, abs=0)

    check()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [10, 130, 500])
def test_ties_holes_and_earlier_picks(small_rounds, dtype, size):
    points = cases.with_holes(cases.lattice(400, 3, "cpu", dtype))
    earlier = torch.randint(9, (400,), generator=seeded()).double() / 8
    for min_dists in (None, earlier, earlier.where(earlier < 1, math.inf)):
        arguments = points, earlier, min_dists, size
        torch.testing.assert_close(ops.farthest_first(*arguments, "torch"), by_steps(*arguments))


@pytest.fixture
def passes(monkeypatch):
    """Of each run that did not give up."""
    counts, run = [], torch_traversal.Rounds.run

    def counting(self, *arguments):
        result = run(self, *arguments)
        counts.extend([self.passes] * (result is not None))
        return result

    monkeypatch.setattr(torch_traversal.Rounds, "run", counting)
    return counts


@pytest.mark.parametrize("name", ["hierarchy", "wordnet_nouns_d10"])
def test_1024_picks_take_at_most_40_passes(name, passes, request):
    generated = name == "hierarchy"
    x = (
        datasets.hierarchy(82_115).points
        if generated
        else request.getfixturevalue("real_data")(name)[0]
    )
    rows = Options().convert(x.double())
    with torch.autocast("cpu", torch.bfloat16):
        found = ops.farthest_first(rows.points, rows.depth, None, 1024, "torch")
    assert 0 < passes[0] <= 40
    is_built = backends()["native"].available  # and then quicker than steps
    plain = functools.partial(ops.farthest_first, backend="native") if is_built else by_steps
    torch.testing.assert_close(found, plain(rows.points, rows.depth, None, 1024))


def test_products_widen_where_float32_cancels(passes):
    crowds = cloud(4, 3, 9, inner=8).repeat(2500, 1)
    rows = Options().convert(geometry.from_origin(crowds, cloud(10_000, 3, 1, seed=1)).float())
    arguments = rows.points, rows.depth, None, 200
    torch.testing.assert_close(ops.farthest_first(*arguments, "torch"), by_steps(*arguments))
    assert 0 < passes[0] <= 30


def test_among_many_copies_it_gives_way_to_steps(passes):
    rows = Options().convert(datasets.hierarchy(50).points.repeat(1000, 1))
    arguments = rows.points, rows.depth, None, 64
    torch.testing.assert_close(ops.farthest_first(*arguments, "torch"), by_steps(*arguments))
    assert passes == []
