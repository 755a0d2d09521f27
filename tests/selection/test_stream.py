"""What a stream proves about all the rows that it has seen."""

import math
from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.adversary import cover_radius, distances
from tests.support.clipping import CLIPS
from tests.support.native import share_for
from tests.support.oracle import exact_distances
from tests.support.points import COORDINATES, cloud, line
from tests.support.promise import JUDGE_ROUNDING, assert_promise
from tests.support.strategies import clouds
from tests.support.streams import arranged, fed, with_outside_rows
from torch_hypcore import CoresetStream, HyperbolicKCenterCoreset
from torch_hypcore.geometry import precision

ORDERS = ["shuffled", "sorted", "reversed"]
# The slow backend gets only the order that changes the kept rows most.
in_each_order = pytest.mark.parametrize(
    ("order", "backend"), [*((order, "auto") for order in ORDERS), ("sorted", "torch")]
)


@in_each_order
def test_the_promise_holds_in_any_order(order, backend):
    seen = Counter()

    @settings(max_examples=share_for(backend, 14))
    @given(
        clouds(sizes=[200]),
        st.integers(1, 4),
        st.sampled_from([0.25, 0.05, 0.9]),
        st.sampled_from([37, 3, 100]),
    )
    def check(cloud, k, eps, length):
        x = arranged(cloud.x, order)
        stream = fed(x.split(length), k=k, eps=eps, c=cloud.c, backend=backend)
        coreset = stream.result()
        assert coreset.eps <= eps
        assert torch.equal(stream.rows, x[coreset.indices])
        assert len(coreset.indices.unique()) == len(coreset.indices)
        assert_promise(x, coreset.indices, k, coreset.eps, c=cloud.c)
        gap = cover_radius(x, stream.rows, c=cloud.c)
        seen["beat the near rule"] += gap > 1.01 * coreset.eps * coreset.lower_bound

    check()
    assert seen["beat the near rule"] >= share_for(backend, 3)


def test_the_promise_holds_after_every_row():
    x, stream = arranged(cloud(40, 2, 5.0), "sorted"), CoresetStream(k=2, eps=0.5, c=1.0)
    for count, row in enumerate(x, 1):
        stream.update(row[None])
        coreset = stream.result()
        if count <= 3:
            assert (coreset.indices.tolist(), coreset.eps) == (list(range(count)), 0)
        elif count % 8 == 0:
            assert_promise(x[:count], coreset.indices, 2, coreset.eps)
    assert len(coreset.indices) < 35


def test_the_lower_bound_rises_and_rests_on_kept_rows():
    stream, bounds = CoresetStream(k=1, eps=0.1, c=4.0), []
    for width in (0.1, 1, 1.01, 10, 2):
        stream.update(line(0, width / 2, width, -width) / 2)
        bounds.append(stream.result().lower_bound.item())
        assert 2 * bounds[-1] <= distances(stream.rows, stream.rows, c=4.0).max()
    assert bounds == pytest.approx([0.05, 0.5, 0.5, 5, 5], rel=1e-5)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_copies_of_few_rows_are_kept_once(coordinates):
    x = cloud(3, 3, 20.0, coordinates=coordinates)
    chunks = [x[:0], x[[0, 0, 0, 0, 0]], x[[0]], x[:0], x[[0, 1, 1]], x[[2, 1, 0, 2]], x]
    coreset = fed(chunks, k=3, coordinates=coordinates).result()
    assert (coreset.indices.tolist(), coreset.eps, coreset.lower_bound) == ([0, 7, 9], 0, 0)


def test_rows_that_round_to_one_point_are_not_taken_for_copies():
    x = torch.tensor([[54.0, 1.0], [54.0, math.nextafter(1, 2)], [3.0, 0.0]], dtype=torch.float64)
    assert exact_distances(x[:1], x[1:2], coordinates="polar") > 30
    chunks = [x[[0, 2]], x[[1]]]
    assert len(fed(chunks, k=2, coordinates="polar").rows) == 3
    assert fed(chunks[:1], size=2, coordinates="polar").result().cover_radius == 0
    assert fed([x[:1], x[1:2]], size=1, coordinates="polar").result().cover_radius > 30


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("max_size", [3, 8])
def test_max_size_costs_eps_and_not_the_promise(order, max_size):
    x = arranged(cloud(200, 2, 3.0), order)
    stream = fed([x[:2], *x[2:].split(50)], k=2, eps=0.02, max_size=max_size)
    with pytest.warns(UserWarning, match=f"max_size={max_size} rows prove") as caught:
        coreset = stream.result()
    with pytest.warns(UserWarning, match=f"max_size={max_size} rows prove") as again:
        assert stream.rows.equal(x[coreset.indices])
    assert caught[0].filename == again[0].filename == __file__
    assert len(coreset.indices) == max_size
    assert 0.02 < coreset.eps < math.inf
    assert_promise(x, coreset.indices, 2, coreset.eps)


@pytest.mark.parametrize(("k", "eps"), [(4, 0.1), (16, 0.25)])
def test_shuffled_wordnet_keeps_few_rows(k, eps, real_data):
    x, space = real_data("wordnet_nouns_d10")
    for seed in range(3):
        chunks = arranged(x, "shuffled", seed).tensor_split(20)
        assert len(fed(chunks, k=k, eps=eps, **space).rows) <= 120


@pytest.mark.parametrize("mode", [{"k": 3, "eps": 0.2}, {"size": 20}], ids=str)
def test_one_chunk_gives_what_the_module_gives(mode, backend):
    x = cloud(1537, 3, c=0.37)  # the module thins a set of up to 1,536 rows by another route
    ours = fed([x], c=0.37, backend=backend, **mode).result()
    theirs = HyperbolicKCenterCoreset(c=0.37, backend=backend, **mode).select(x)
    torch.testing.assert_close(ours._asdict(), theirs._asdict(), rtol=1e-6, atol=0)


@in_each_order
def test_the_cover_bound_counts_every_eviction(order, backend):
    seen = Counter()

    @settings(max_examples=30)
    @given(clouds(sizes=[200]), st.sampled_from([8, 1, 2, 30]), st.sampled_from([7, 50, 2]))
    def check(cloud, size, length):
        x = arranged(cloud.x, order)[: 30 * length]
        stream, count, before = CoresetStream(size=size, c=cloud.c, backend=backend), 0, set()
        between = distances(x, x, c=cloud.c)
        for chunk in x.split(length):
            stream.update(chunk)
            count += len(chunk)
            coreset = stream.result()
            kept = coreset.indices.tolist()
            assert len(set(kept)) == len(kept) == min(size, count)
            assert between[:count, kept].min(1).max() <= coreset.cover_radius * (1 + JUDGE_ROUNDING)
            seen["evictions"] += len(before - set(kept))
            before = set(kept)
        radii = [between[row, kept[:at]].min(initial=math.inf) for at, row in enumerate(kept)]
        assert coreset.radii.tolist() == pytest.approx(radii, rel=1e-5)
        assert torch.equal(stream.rows, x[kept])

    check()
    assert seen["evictions"] >= 100


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize("radius", [0.01, 4.0, 25.0])
def test_each_cell_lies_within_its_reach(coordinates, radius):
    x = arranged(cloud(40, 2, radius, coordinates=coordinates, c=2.5), "sorted")
    stream = fed(x.split(3), size=4, c=2.5, coordinates=coordinates)
    reach = stream.state_dict()["figures"]["reach"] / math.sqrt(2.5)
    assert (exact_distances(x, stream.rows, 2.5, coordinates) <= reach).any(1).all()


def test_an_evicted_row_hands_on_the_rows_that_it_stood_for():
    stream = fed([line(3, 0, 2), line(1.6)], size=3)
    assert stream.result().cover_radius.item() == pytest.approx(0.4, rel=1e-4)
    stream.update(line(-2))
    assert torch.equal(stream.rows, line(3, -2, 0))
    # The row at 2 is 1 from its heir, and the row at 1.6 is long gone.
    assert stream.result().cover_radius.item() == pytest.approx(1.4, rel=1e-4)


@pytest.mark.parametrize("radius", [0.1, 12.0])
def test_the_cover_bound_settles_over_thousands_of_chunks(radius):
    x = cloud(20_000, 2, radius)
    stream = fed(x[:2000].split(10), size=32)
    early = stream.result().cover_radius
    for chunk in x[2000:].split(10):
        stream.update(chunk)
    bound = stream.result().cover_radius
    assert cover_radius(x, stream.rows) <= bound <= 1.25 * early
    assert bound <= 3 * HyperbolicKCenterCoreset(size=32, c=1.0).select(x).cover_radius


@pytest.mark.parametrize("radius", [0.01, 12.0])
def test_figures_hold_without_float64(radius, monkeypatch):
    x = arranged(cloud(200, 2, radius).float(), "sorted")
    options = {"size": 6, "backend": "torch"}
    state = fed(x[:100].split(20), **options).state_dict()
    monkeypatch.setattr(precision, "DEVICES_WITHOUT_FLOAT64", {"cpu"})
    stream = fed([], **options)
    stream.load_state_dict(state)
    for chunk in x[100:].split(20):
        stream.update(chunk)
    assert stream.result().cover_radius.dtype == torch.float32
    assert cover_radius(x, stream.rows) <= stream.result().cover_radius
    coreset = fed(x.split(50), k=2, eps=0.2, backend="torch").result()
    assert_promise(x, coreset.indices, 2, coreset.eps)


@pytest.mark.parametrize("rims", [(2.0, 5.0, 9.0), (9.0, 2.0, 5.0)], ids=str)
@CLIPS
def test_a_clipped_row_stays_at_the_rim_of_its_own_chunk(rims):
    chunks, placed = with_outside_rows(rims)
    stream = fed(chunks, k=2, eps=0.1, on_invalid="clip")
    coreset = stream.result()
    assert torch.equal(stream.rows, torch.cat(chunks)[coreset.indices])
    assert_promise(placed, coreset.indices, 2, coreset.eps)

    coreset = fed(chunks, size=12, on_invalid="clip").result()
    kept = placed[coreset.indices]
    assert cover_radius(placed, kept) <= coreset.cover_radius
    radii = [distances(kept[at, None], kept[:at]).min() for at in range(1, 12)]
    assert coreset.radii[1:].tolist() == pytest.approx(radii)


@CLIPS
def test_one_outside_row_at_two_rims_is_two_points():
    outside = torch.tensor([[0.0, 2.0]], dtype=torch.float64)
    chunks = [torch.cat([line(1), outside]), torch.cat([line(5), outside]), outside, outside]
    coreset = fed(chunks, k=9, on_invalid="clip").result()
    assert sorted(coreset.indices.tolist()) == [0, 1, 2, 3, 4]


@CLIPS
def test_rows_that_are_not_finite_only_fill_spare_places():
    nan = torch.full((2, 2), math.nan, dtype=torch.float64)
    stream = fed([nan, line(1)], size=3, on_invalid="clip")
    assert stream.result().indices.tolist() == [2, 0, 1]
    stream.update(torch.cat([line(2, 5, 2.5), nan]))
    assert stream.result().indices.tolist() == [4, 2, 5]
    stream.update(nan)
    assert stream.result().cover_radius.item() == pytest.approx(0.5, rel=1e-5)
    coreset = fed([nan, line(1), nan, line(2)], k=1, on_invalid="clip").result()
    assert (coreset.indices.tolist(), coreset.eps) == ([2, 5], 0)
