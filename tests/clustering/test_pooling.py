"""`centroid`, and batches for `assign`, the means and `kmeans`."""

import math
import runpy

import geoopt
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support import ROOT
from tests.support.clipping import CLIPS
from tests.support.oracle import distance_to_centroid, exact_distances
from tests.support.points import COORDINATES, cloud, line, seeded
from torch_hypcore import HyperbolicKCenterCoreset, assign, centroid, frechet_mean, geometry, kmeans

MEANS = pytest.mark.parametrize("mean", [centroid, frechet_mean])
MASK = torch.arange(12) < torch.tensor([12, 0, 2, 7])[:, None]
CENTER_MASK = torch.tensor([[1, 0, 1], [0, 1, 0], [0, 0, 1], [1, 1, 1]]).bool()
IDS = torch.tensor([0, 2, 3, 6])
WEIGHTS = torch.rand(4, 12, generator=seeded()).double().where(MASK, math.nan)


def padded(mask, seed=0, **space):
    x = cloud(mask.numel(), 3, seed=seed, **space)
    return x.view(*mask.shape, -1).where(mask[..., None], math.nan)


def mixed(table):
    """The sets' rows in turn, so that ids do not ascend."""
    return table.transpose(0, 1).flatten(0, 1)


def unmixed(column):
    return column.view(-1, 4).T


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize(
    ("distance", "size"), [(0, 1e-9), (0, 1), (0, 14), (3, 1e-7), (18, 1e-3), (18, 4), (30, 0.1)]
)
def test_the_centroid_is_that_of_mpmath(distance, size, coordinates):
    space = {"c": 0.5, "coordinates": coordinates}
    hub = cloud(1, 3, distance, inner=distance, seed=50, **space)
    x = geometry.from_origin(hub, cloud(7, 3, size, **space), **space)
    weights = torch.rand(7, generator=seeded()).double()
    # One ulp of a coordinate moves a point at distance r by about 1e-16 · eʳ.
    allowed = 1e-11 * size + 4e-15 * math.expm1(distance)
    found = centroid(x, sample_weight=weights, **space)
    assert distance_to_centroid(x, weights, found, **space) <= allowed < size


def test_rows_beyond_the_reach_of_ball_coordinates_have_their_centroid():
    x = torch.tensor([[60, 0.7], [62, 0.7], [70, 2.1], [70, 2.1]], dtype=torch.float64)
    found = centroid(x, batch=[0, 0, 1, 1], coordinates="polar")
    assert_close(found, x.new_tensor([[61, 0.7], [70, 2.1]]))


def test_close_rows_far_out_share_the_gradient_equally():
    x = geometry.from_origin(line(20), cloud(4, 2, 1e-5)).requires_grad_()
    centroid(x).sum().backward()
    assert_close(x.grad, torch.full_like(x, 0.25), rtol=1e-4, atol=0)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_a_pooling_step_passes_gradcheck(coordinates):
    graph = torch.arange(8) % 2

    def pool(x, weights, c):
        space = {"c": c, "coordinates": coordinates}
        picks = HyperbolicKCenterCoreset(size=2, **space)(x, batch=graph)
        cells = assign(x, x[picks], batch=graph, center_batch=graph[picks], **space)
        pooled = centroid(x, sample_weight=weights, batch=cells.labels, n_groups=5, **space)
        return pooled[:4], cells.distances

    x = cloud(8, 2, 2, inner=0.5, coordinates=coordinates)
    inputs = x, WEIGHTS[0, :8] + 0.1, torch.tensor(1.0).double()
    assert torch.autograd.gradcheck(pool, [v.requires_grad_() for v in inputs], fast_mode=True)


@MEANS
@pytest.mark.parametrize("coordinates", ["ball", "hyperboloid"])
def test_the_means_of_a_batch_are_those_of_a_loop(mean, coordinates):
    space = {"coordinates": coordinates}
    x = padded(MASK, **space).requires_grad_()
    weights = WEIGHTS * torch.tensor([[1e300], [1], [1e-300], [1]], dtype=torch.float64)
    found = mean(x, sample_weight=weights, mask=MASK, **space)
    for b in (0, 2, 3):
        assert_close(found[b], mean(x[b, MASK[b]], sample_weight=weights[b, MASK[b]], **space))
    assert geometry.logmap0(found[1], **space).count_nonzero() == 0
    batch = mixed(IDS[:, None].where(MASK, -1))
    ragged = mean(mixed(x), sample_weight=mixed(weights), mask=batch >= 0, batch=batch, **space)
    assert_close(ragged[IDS], found)
    found.sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad.any(-1).equal(MASK)


@MEANS
def test_padded_sets_have_groups_too_and_the_last_may_be_empty(mean):
    x, labels = padded(MASK), (torch.arange(12) % 3).where(MASK, -1)
    found = mean(x, mask=MASK, batch=labels, n_groups=4)
    assert_close(found, torch.stack([mean(x, mask=labels == label) for label in range(4)], 1))
    assert not found[:, 3].any()
    assert mean(x[:0]).shape == (0, 3)
    assert mean(x[:, :0], batch=labels[:, :0], n_groups=2).shape == (4, 2, 3)
    with pytest.raises(ValueError, match="n_groups=2 is too small; pass 3 or more"):
        mean(x, mask=MASK, batch=labels, n_groups=2)
    with pytest.raises(ValueError, match=r"row \[1, 0\] of x is not finite"):
        mean(x)


@pytest.mark.parametrize("coordinates", ["ball", "polar"])
def test_each_row_of_a_batch_gets_the_nearest_centre_of_its_set(coordinates, backend):
    space = {"coordinates": coordinates}
    x, centers = padded(MASK, **space), padded(CENTER_MASK, 1, **space)
    options = {"backend": backend, **space}
    found = assign(x, centers, mask=MASK, center_mask=CENTER_MASK, **options)
    table = geometry.pairwise_distance(x.nan_to_num(0.1), centers.nan_to_num(0.1), **space)
    distances, labels = table.where(CENTER_MASK[:, None], math.inf).min(2)
    labels = labels.where(MASK, -1)
    counts = (labels[..., None] == torch.arange(3)).sum(1)
    assert_close(tuple(found), (labels, distances.where(MASK, 0), counts))

    options |= {"mask": mixed(MASK), "center_mask": mixed(CENTER_MASK)}
    batches = {"batch": IDS.repeat(12), "center_batch": IDS.repeat(3)}
    flat = assign(mixed(x), mixed(centers), **batches, **options)
    labels = (4 * labels + torch.arange(4)[:, None]).where(MASK, -1)
    assert_close([unmixed(column) for column in flat], [labels, found.distances, counts])


def test_close_rows_far_out_are_told_apart_within_their_group():
    x = torch.tensor([[50, 0.7], [51, 0.7], [54, 0.7], [55.5, 0.7]], dtype=torch.float64)
    centers = x[[0, 2, 1, 3]] + x.new_tensor([0.25, 0])
    batches = {"batch": [0] * 4 + [1] * 4, "center_batch": [0, 0, 1, 1]}
    found = assign(x.repeat(2, 1), centers, **batches, coordinates="polar")
    assert found.labels.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    exact = exact_distances(x, centers, coordinates="polar").view(4, 2, 2).amin(2)
    assert_close(found.distances, exact.T.flatten())


def test_a_plain_assign_with_gradients_stays_one_graph_and_works_under_torch_func():
    def cost(x):
        return assign(x[1:], x[:1]).distances.sum()

    x = line(0, 1, 3).requires_grad_()
    (expected,) = torch.autograd.grad(geometry.distance(x[1:], x[:1]).sum(), x)
    compiled = torch.compile(cost, fullgraph=True, backend="eager")
    assert_close([*torch.autograd.grad(compiled(x), x), torch.func.grad(cost)(x)], [expected] * 2)


def test_names_match_though_one_side_has_more():
    names = {"batch": np.array(["c", "b", "c"]), "center_batch": ["a", "c", "b", "d"]}
    found = assign(line(0, 1, 2).numpy(), line(0, 5, 6, 2).numpy(), **names)
    assert (found.labels.tolist(), found.counts.tolist()) == ([1, 2, 1], [0, 2, 1, 0])


def test_a_set_needs_centres_only_if_it_has_rows():
    x = padded(MASK)
    assert assign(x, x, mask=MASK, center_mask=MASK).counts.equal(MASK.long())
    assert assign(x[:0], x[:0]).counts.shape == (0, 12)
    assert assign(x[0, :0], x[0], batch=[], center_batch=[1] * 12).counts.tolist() == [0] * 12
    with pytest.raises(ValueError, match="centers has no rows for set 2"):
        assign(x, x[:, 2:], mask=MASK, center_mask=MASK[:, 2:])
    with pytest.raises(ValueError, match="centers has no rows for group 7"):
        assign(line(0, 1), line(0, 1), batch=[3, 7], center_batch=[3, 4])


@CLIPS
def test_each_set_is_clipped_alone_and_a_clipped_row_gets_no_gradient():
    x = torch.stack([line(1, 2, 0, math.nan), line(1, 7, 0, 3)])
    x[:, 2, 0] = -2
    ball = geoopt.PoincareBall(learnable=True)
    options = {"manifold": ball, "on_invalid": "clip"}
    found = assign(x.requires_grad_(), x[:, :1], **options)
    assert_close(found.distances, x.new_tensor([[0, 1, 3, 0], [0, 6, 8, 2]]), rtol=1e-3, atol=0)
    batches = {"batch": [0] * 4 + [1] * 4, "center_batch": [0, 1]}
    flat = assign(x.flatten(0, 1), x[:, 0], **batches, **options)
    assert flat.distances.equal(found.distances.flatten())
    found.distances.sum().backward()
    assert x.grad[:, 1:].any(-1).tolist() == [[True, False, False], [True, False, True]]
    assert ball.isp_c.grad.isfinite()


@pytest.mark.parametrize("from_centers", [False, True])
def test_kmeans_of_a_batch_is_that_of_a_loop(from_centers):
    x, init = padded(MASK), padded(CENTER_MASK, 1)
    start = {"init": init, "center_mask": CENTER_MASK} if from_centers else {"k": 3}
    found = kmeans(x, **start, sample_weight=WEIGHTS, mask=MASK, generator=seeded())
    generator = seeded()
    for b in (0, 2, 3):
        own = {"init": init[b, CENTER_MASK[b]]} if from_centers else start
        alone = kmeans(x[b, MASK[b]], **own, sample_weight=WEIGHTS[b, MASK[b]], generator=generator)
        parts = found.centers[b, found.center_mask[b]], found.labels[b, MASK[b]], found.inertia[b]
        assert_close(parts, tuple(vars(alone).values()))
    again = assign(x, found.centers, mask=MASK, center_mask=found.center_mask)
    assert found.labels.equal(again.labels)
    assert (found.center_mask[1].any(), found.inertia[1]) == (False, 0)

    if from_centers:
        start = {name: mixed(value) for name, value in start.items()}
        start["center_batch"] = IDS.repeat(3)
    columns = {"mask": mixed(MASK), "batch": IDS.repeat(12)}
    flat = kmeans(mixed(x), **start, **columns, sample_weight=mixed(WEIGHTS), generator=seeded())
    assert_close(flat.centers, found.centers[found.center_mask])
    assert_close(flat.inertia[IDS], found.inertia)
    again = assign(mixed(x), flat.centers, **columns, center_batch=flat.center_batch)
    assert flat.labels.equal(again.labels)


@pytest.mark.parametrize("copies", [1, 1000])
def test_kmeans_stays_in_the_valley_of_init_and_keeps_its_order(copies):
    x = line(0, 1, 10, 11, 16, 17).repeat(copies, 1)
    assert_close(kmeans(x, init=line(12, 1.2, -1)).centers, line(13.5, 1, 0))
    assert kmeans(x, 3).inertia.item() == pytest.approx(1.5 * copies)


def test_a_centre_of_init_without_rows_moves_to_one():
    assert kmeans(line(0, 1, 9), 2, init=line(0, 0)).labels.tolist() == [0, 0, 1]
    with pytest.warns(UserWarning, match="only 2 distinct rows"):
        assert kmeans(line(0, 1), init=line(2, 3, 4)).centers.shape == (3, 2)


def test_the_example_learns_through_its_pooling_layer():
    example = runpy.run_path(ROOT / "examples/pooling.py")
    with torch.random.fork_rng():
        assert example["accuracy"](HyperbolicKCenterCoreset(size=example["KEPT"])) > 0.95
