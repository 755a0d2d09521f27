"""`frechet_mean` and `kmeans`."""

import math
import warnings

import geoopt
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.cluster import KMeans

from tests.support.clipping import CLIPS
from tests.support.oracle import distance_to_mean, exact_distance
from tests.support.points import COORDINATES, cloud, line, place, seeded
from tests.support.strategies import clouds
from torch_hypcore import (
    HyperbolicRepresentatives,
    assign,
    datasets,
    frechet_mean,
    geometry,
    kmeans,
    ops,
)
from torch_hypcore.geometry.points import Points

# Mean d² from the best of three k-means++ starts of a plain prototype, which is not in the package.
PLAIN = {
    "wordnet_nouns_d10": (26, 82.03),
    "dblp_d10": (5, 1.521),
    "fashion_d16": (10, 39.71),
    "fashion_clipped_d128": (10, 0.666),
}


def cluster_at(distance, size, rows=7, dim=3, seed=0, **space):
    hub = cloud(1, dim, distance, inner=distance, seed=seed + 50, **space)
    return geometry.from_origin(hub, cloud(rows, dim, size, seed=seed, **space), **space)


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize(
    ("distance", "size"), [(0, 1e-9), (0, 1), (0, 14), (3, 1e-7), (18, 1e-3), (18, 4)]
)
def test_the_mean_is_that_of_mpmath(distance, size, coordinates):
    space = {"c": 0.5, "coordinates": coordinates}
    x, weights = cluster_at(distance, size, **space), torch.rand(7, generator=seeded()).double()
    # One ulp of a coordinate moves a point at distance r by about 1e-16 · eʳ.
    allowed = 1e-11 * size + 4e-15 * math.expm1(distance)
    center = kmeans(x, 1, sample_weight=weights, **space).centers[0]
    for found in (frechet_mean(x, sample_weight=weights, **space), center):
        assert distance_to_mean(x, weights, found, **space) <= allowed


def test_the_oracle_sees_a_wrong_mean():
    x = line(0, 1, 5)
    assert distance_to_mean(x, torch.ones(3), line(2)[0]) < 1e-15
    assert distance_to_mean(x, torch.ones(3), line(2.1)[0]) == pytest.approx(0.1)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_the_mean_is_differentiable_in_rows_weights_and_curvature(coordinates):
    x, groups = cloud(6, 2, 2, inner=0.5, coordinates=coordinates), [0, 1, 0, 1, 1, 0]
    inputs = x, torch.rand(6, generator=seeded()).double() + 0.1, torch.tensor(1.0).double()
    assert torch.autograd.gradcheck(
        lambda x, weights, c: frechet_mean(
            x, sample_weight=weights, batch=groups, c=c, coordinates=coordinates
        ),
        [value.requires_grad_() for value in inputs],
    )


def test_gradients_are_finite_at_copies_and_reach_a_learned_curvature():
    x, ball = line(1, 1, 1).requires_grad_(), geoopt.PoincareBall(learnable=True)
    frechet_mean(x, manifold=ball).sum().backward()
    torch.testing.assert_close(x.grad, torch.full_like(x, 1 / 3))
    frechet_mean(line(0, 3), manifold=ball).sum().backward()
    assert ball.isp_c.grad > 0


def test_each_group_gets_its_own_mean_and_an_empty_one_the_origin():
    x, groups = cloud(30, 4), torch.tensor([0, 3, 1] * 10)
    means = frechet_mean(x, batch=groups)
    for group in (0, 1, 3):
        torch.testing.assert_close(means[group], frechet_mean(x[groups == group]))
    assert means[2].tolist() == [0] * 4
    assert frechet_mean(x[:0], batch=groups[:0]).shape == (0, 4)


def test_groups_without_any_weight_get_the_origin_also_if_the_weights_are_learned():
    weights = torch.zeros(3, requires_grad=True)
    assert not frechet_mean(line(1, 2, 3), sample_weight=weights, batch=[0, 0, 1]).any()


@pytest.mark.parametrize("call", [frechet_mean, lambda x, **own: kmeans(x, 1, **own).centers[0]])
def test_weights_count_like_copies(call):
    x = cloud(4, 3)
    torch.testing.assert_close(
        call(x, sample_weight=[2e300, 0, 1e300, 3e300]), call(x[[0, 0, 2, 3, 3, 3]])
    )
    with pytest.raises(ValueError, match="row 1 of sample_weight is -1"):
        call(x, sample_weight=[1, -1, 1, 1])
    with pytest.raises(ValueError, match="positive weight"):
        call(x, sample_weight=[0] * 4)


@pytest.mark.parametrize("name", PLAIN)
def test_real_embeddings(name, real_data):
    (x, space), (k, plain) = real_data(name), PLAIN[name]
    assert kmeans(x, k, **space).inertia / len(x) <= 1.01 * plain


def euclidean_cost(x, k, **space):
    """That of scikit-learn's labels, about their Fréchet means."""
    rows = x if space.get("coordinates") != "polar" else (x[:, :1] / 2).tanh() * x[:, 1:]
    labels = torch.from_numpy(KMeans(k, n_init=3, random_state=0).fit_predict(rows.numpy())).long()
    means = frechet_mean(x, batch=labels, **space)
    return geometry.distance(x, means[labels], **space).square().sum()


@pytest.mark.parametrize(
    ("name", "k"),
    [("moments_actions_d300", 6), ("drosophila_polar", 6), ("dblp_d10", 2), ("planaria_d2", 2)],
)
def test_it_costs_no_more_than_euclidean_labels(name, k, real_data):
    x, space = real_data(name)
    assert kmeans(x, k, **space).inertia <= 1.001 * euclidean_cost(x, k, **space)


def test_wide_text_is_split_into_real_clusters(real_data):
    x, space = real_data("wordnet_text_d384")
    found = kmeans(x, 6, **space)
    assert found.inertia / len(x) <= 45.04
    assert found.labels.bincount().min() > 100


@pytest.mark.parametrize(("rows", "moved", "n_init"), [(600, 0, 3), (600, 6, 1), (5000, 0, 3)])
def test_groups_of_directions_are_found_far_out_in_many_dimensions(rows, moved, n_init):
    classes, noise = torch.arange(rows) % 4, cloud(rows, 96, 1, inner=1)
    heading = 0.6 * cloud(4, 96, 1, inner=1, seed=1)[classes] + noise
    x = place(torch.full((rows,), 8.0).double(), heading / heading.norm(dim=1, keepdim=True))
    x = geometry.from_origin(cloud(1, 96, moved, inner=moved, seed=2), x)
    planted = assign(x, frechet_mean(x, batch=classes)).distances.square().sum()
    assert kmeans(x, 4, n_init=n_init).inertia <= 1.001 * planted


@pytest.mark.parametrize(("last", "sizes"), [(12.0, [20, 21]), (30.0, [1, 40])])
def test_a_centre_keeps_a_single_row_only_where_that_pays(last, sizes):
    x = torch.cat(
        [cluster_at(0, 0.1, 20, 2), geometry.from_origin(line(4), cluster_at(0, 0.1, 20, 2))]
    )
    found = kmeans(torch.cat([x, line(last)]), 2)
    assert sorted(found.labels.bincount().tolist()) == sizes


@pytest.mark.parametrize("copies", [3, 1500])
@pytest.mark.parametrize("coordinates", COORDINATES)
def test_too_few_distinct_rows_are_counted_and_keep_their_copies_together(coordinates, copies):
    x = cloud(3, 3, coordinates=coordinates).repeat(copies, 1)
    with pytest.warns(UserWarning, match="only 3 distinct rows"):
        found = kmeans(x, 5, coordinates=coordinates)
    assert torch.equal(found.labels, assign(x, found.centers, coordinates=coordinates).labels)
    assert (found.inertia, len(found.labels.unique()), len(found.centers)) == (0, 3, 5)


def test_spare_centres_go_to_rows_without_weight():
    x = line(0, 0, 1, 5, 5, 9)
    found = kmeans(x, 4, sample_weight=[1, 1, 0, 0, 0, 0])
    torch.testing.assert_close(found.centers[found.labels], x)


def test_copies_have_their_row_as_mean_however_far_out():
    x = torch.tensor([[60, 0.7], [60, 0.7], [70, 2.1], [1, 4], [2, 4]], dtype=torch.float64)
    assert kmeans(x, 3, coordinates="polar").inertia.item() == pytest.approx(0.5)
    means = frechet_mean(x.requires_grad_(), batch=[0, 0, 1, 2, 2], coordinates="polar")
    assert torch.equal(means[:2], x[1:3])
    means[:, 0].sum().backward()
    assert x.grad[:, 0].tolist() == pytest.approx([0.5, 0.5, 1, 0.5, 0.5])


@settings(max_examples=20)
@given(data=clouds(), k=st.sampled_from([1, 2, 5, 9]))
def test_figures_are_measured_and_no_cluster_is_needlessly_empty(data, k, backend):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = kmeans(data.x, k, c=data.c, backend=backend)
    distances = geometry.pairwise_distance(data.x.double(), found.centers.double(), c=data.c)
    own = distances.gather(1, found.labels[:, None])[:, 0]
    torch.testing.assert_close(own, distances.amin(1), rtol=1e-5, atol=0)
    assert found.inertia.item() == pytest.approx(own.square().sum().item(), rel=1e-9, abs=0)
    assert torch.equal(found.labels, assign(data.x, found.centers, c=data.c, backend=backend)[0])
    assert len(found.labels.unique()) == min(k, len(data.x.unique(dim=0)))
    assert bool(caught) == (len(found.labels.unique()) < len(found.centers))


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_centres_are_the_means_of_their_clusters(coordinates, backend):
    space = {"c": 2.0, "coordinates": coordinates}
    x = cloud(200, 3, **space)
    found = kmeans(x, 9, backend=backend, **space)
    means = frechet_mean(x, batch=found.labels, **space)
    assert geometry.distance(found.centers, means, **space).max() < 1e-9


def test_tiny_clusters_far_apart_are_found_whatever_their_sizes(backend):
    sizes = [5, 3000, 40, 900, 2000, 7, 300, 60, 11]
    parts = [cluster_at(15, 1e-4, rows, seed=seed) for seed, rows in enumerate(sizes)]
    found = kmeans(torch.cat(parts), len(sizes), backend=backend)
    assert sorted(found.labels.bincount().tolist()) == sorted(sizes)
    center = found.centers[found.labels[0]]
    assert exact_distance(center, frechet_mean(parts[0])) < 1e-8


def test_a_weighted_subset_fits_nearly_as_well_as_all_rows():
    x = datasets.hierarchy(5000).points
    subset = HyperbolicRepresentatives(size=256).select(x)
    centers = kmeans(x[subset.indices], 8, sample_weight=subset.weights).centers
    assert assign(x, centers).distances.square().sum() < 1.05 * kmeans(x, 8).inertia


def test_it_is_repeatable_and_leaves_the_global_generator_alone():
    x, state = cloud(2000, 8), torch.get_rng_state()
    with torch.autocast("cpu"):
        narrowed = kmeans(x, 12)
    assert torch.equal(narrowed.centers, kmeans(x, 12).centers)
    assert not torch.equal(*(kmeans(x, 12, generator=seeded(seed)).labels for seed in (1, 2)))
    assert torch.equal(state, torch.get_rng_state())


@CLIPS
def test_rows_that_are_not_finite_get_no_label_when_clipped():
    found = kmeans(line(0, math.nan, 2, 10, 12), 2, on_invalid="clip")
    assert found.labels[1] == -1
    assert found.inertia.item() == pytest.approx(4)


def test_seeds_that_share_a_pass_find_every_cluster():
    centers = cloud(40, 256, 4, inner=4)
    noise = torch.randn(4200, 256, generator=seeded(), dtype=torch.float64)
    x = (centers.repeat(105, 1) + 1e-4 * noise).float()
    points = Points(x, 1 / (1 - x.double().square().sum(1)))
    draws = torch.rand(40, 2, 5, generator=seeded())
    for is_flat in (False, True):
        seeds, labels = ops.greedy_seeds(points, torch.ones(4200), 40, draws, is_flat, "auto")
        assert (seeds % 40).sort().values.tolist() == [list(range(40))] * 2
    assert torch.equal(seeds.gather(1, labels) % 40, torch.arange(4200).expand(2, -1) % 40)
