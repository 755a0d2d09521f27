import itertools
import math

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize, pad

from tests.support.clipping import CLIPS
from tests.support.points import cloud, line, noisy, seeded
from torch_hypcore import HyperbolicRepresentatives, assign, datasets, geometry
from torch_hypcore.selection import representatives


def costs_of(x):
    """[y, x], as docs/methods.md defines it, for so few rows that all are references."""
    d = geometry.pairwise_distance(x, x)
    h = d.mean(1)
    median = h.sort().values[len(h) // 2]
    return d - ((median / 2).tanh() ** 2 * h.clamp_max(1.15 * median))[:, None]


def test_each_pick_saves_the_other_rows_the_most(backend):
    x = cloud(60, 3)
    found = HyperbolicRepresentatives(size=8, backend=backend).select(x, initial=[7, 3])
    costs, chosen = costs_of(x), [7, 3]
    for pick in found.indices.tolist():
        savings = (costs[chosen].amin(0) - costs).clamp_min(0).fill_diagonal_(0)
        assert savings[pick].sum() > 0.999 * savings.sum(1).max()
        chosen.append(pick)
    assert found.weights.tolist() == costs[chosen].argmin(0).bincount()[2:].tolist()


def test_the_first_pick_is_the_medoid_of_flat_rows(backend):
    assert HyperbolicRepresentatives(size=1, backend=backend)(line(0, 1, 2, 3, 9) / 1000) == 2


def test_inner_rows_have_no_advantage_among_wide_rows():
    """In many dimensions angles differ so little that a small share of the depth outweighs them."""
    generator, classes = seeded(), torch.arange(600) % 12
    topics, noise = (torch.randn(rows, 256, generator=generator) for rows in (12, 600))
    radii = 5 + 4 * torch.rand(600, generator=generator)
    x = (radii / 2).tanh()[:, None] * normalize(0.5 * topics[classes] + noise)
    found = HyperbolicRepresentatives(size=48).select(x)
    picked = radii[found.indices]
    assert abs(picked.mean() - radii.mean()) < 0.5
    assert abs(picked[found.assignment].mean() - radii.mean()) < 0.5


@pytest.fixture
def small_limits(monkeypatch):
    """So that 200 rows are a full sample, and 16 columns are wide."""
    monkeypatch.setattr(representatives, "_LEAST_SAMPLE", 200)
    monkeypatch.setattr(representatives, "_DIRECTIONS", 8)


def test_noise_in_many_directions_does_not_choose_the_picks(small_limits, monkeypatch):
    def error():
        """From a row's signal to the nearest of the picks' signals."""
        sets = (noisy(200, seed) for seed in range(8))
        picked = ((own, own[HyperbolicRepresentatives(size=16)(x)]) for x, own in sets)
        return sum(torch.cdist(*pair).amin(1).square().mean() for pair in picked)

    narrowed = error()
    monkeypatch.setattr(representatives, "_DIRECTIONS", 999)
    assert narrowed < 0.96 * error()


@pytest.mark.parametrize("radius", [1e-6, 1.0, 9.0])
def test_wide_rows_that_span_few_directions_lose_nothing(small_limits, backend, radius):
    x, module = cloud(300, 5, radius), HyperbolicRepresentatives(size=12, backend=backend)
    for given in {}, {"initial": [3, 9]}, {"scores": torch.rand(300, generator=seeded())}:
        assert module(pad(x, (0, 20)), **given).equal(module(x, **given))


def test_rows_that_fill_their_directions_are_compared_in_all(small_limits, monkeypatch):
    x, module = cloud(200, 40), HyperbolicRepresentatives(size=12)
    picks = module(x)
    monkeypatch.setattr(representatives, "_DIRECTIONS", 999)
    assert picks.equal(module(x))


def test_wide_picks_depend_on_no_origin_model_or_batch(small_limits):
    x, module = noisy(500)[0], HyperbolicRepresentatives(size=6)
    picks = module(x[:250], initial=[7])
    moved = geometry.from_origin(cloud(1, x.shape[1], 5, inner=5), x[:250])
    assert module(moved, initial=[7]).equal(picks)
    space = 2 * x[:250] / (1 - x[:250].square().sum(1, keepdim=True))
    other = HyperbolicRepresentatives(size=6, coordinates="hyperboloid-space")
    assert other(space, initial=[7]).equal(picks)
    batch = torch.repeat_interleave(torch.tensor([250, 30, 220]))
    alone = picks, 250 + module(x[250:280]), 280 + module(x[280:], initial=[1, 2])
    assert module(x, batch=batch, initial=[7, 281, 282]).equal(torch.cat(alone))


def test_wide_copies_come_last(small_limits, backend):
    x, module = noisy(20)[0], HyperbolicRepresentatives(size=20, backend=backend)
    assert len((module(x.repeat(20, 1)) % 20).unique()) == 20
    same = torch.cat([x[:1].expand(300, -1), x[1:2]])
    assert len(module(same, initial=[300]).unique()) == 20


def test_picks_label_wide_text_as_well_as_euclidean_kmeans_does(real_data, data_folder):
    x, space = real_data("wordnet_text_d384")
    classes = torch.from_numpy(np.load(data_folder / "wordnet_text.classes.npy"))
    module = HyperbolicRepresentatives(size=256, **space)
    runs = [module(x, generator=seeded(seed)) for seed in range(5)]
    for size, least in (64, 0.455), (256, 0.515):
        guesses = [classes[own[(x @ normalize(x[own[:size]]).T).argmax(1)]] for own in runs]
        assert (torch.stack(guesses) == classes).float().mean() >= least


def test_junk_is_no_crowd_in_the_principal_directions(small_limits):
    for seed in range(4):
        x = with_junk(pad(cloud(184, 3, 2.0, inner=2, seed=seed), (0, 37)), 16)
        assert (HyperbolicRepresentatives(size=20)(x) < 184).all()


def test_junk_outside_the_cone_of_wide_text_is_no_crowd_either(real_data):
    x, space = real_data("wordnet_text_d384")
    assert (HyperbolicRepresentatives(size=256, **space)(with_junk(x, 120)) < len(x)).all()


def test_wide_picks_are_the_same_under_autocast(small_limits):
    x, module = noisy(200)[0].float(), HyperbolicRepresentatives(size=12)
    with torch.autocast("cpu"):
        picks = module(x)
    assert picks.equal(module(x))


def clusters(*counts):
    hubs = cloud(len(counts), 5, 5, inner=5)
    labels = torch.repeat_interleave(torch.tensor(counts))
    return geometry.from_origin(hubs[labels], cloud(len(labels), 5, 0.5, seed=1)), labels


def test_weights_count_each_cluster_beyond_the_sample(backend):
    x, labels = clusters(9000, 700, 300)
    found = HyperbolicRepresentatives(size=3, backend=backend).select(x)
    assert found.weights[labels[found.indices].argsort()].tolist() == [9000, 700, 300]


def test_initial_rows_keep_their_clusters(backend):
    x, labels = clusters(6000, 700, 300)
    found = HyperbolicRepresentatives(size=2, backend=backend).select(x, initial=[0, 0, 5])
    assert (labels[found.indices].tolist(), found.weights.tolist()) == ([1, 2], [700, 300])
    everything = HyperbolicRepresentatives(size=99)(x[:10], initial=[4, 1])
    assert sorted(everything.tolist()) == [0, 2, 3, 5, 6, 7, 8, 9]


def test_initial_rows_in_batches():
    x, module = cloud(200, 3), HyperbolicRepresentatives(size=5)
    expected = [module(x[:100], initial=[3, 9]), module(x[100:], initial=[1])]
    assert torch.equal(module(x.view(2, 100, 3), initial=[[3, 9], [1, -1]]), torch.stack(expected))
    flat = module(x, batch=torch.arange(200) // 100, initial=[101, 9, 3])
    assert torch.equal(flat, torch.cat([expected[0], 100 + expected[1]]))


@pytest.mark.parametrize(("score", "winner"), [(2.0, 0), (4.5, 1)])
def test_a_score_counts_once(score, winner):
    # The smaller cluster outweighs the larger from a score of 3 on, and would from √3 if squared.
    x, labels = clusters(15_000, 5000)
    pick = HyperbolicRepresentatives(size=1)(x, scores=torch.where(labels == 1, score, 1.0))
    assert labels[pick] == winner


def test_distinct_rows_come_before_copies(backend):
    x = cloud(30, 3).repeat(5, 1)
    assert len((HyperbolicRepresentatives(size=30, backend=backend)(x) % 30).unique()) == 30


def test_blocks_get_picks_by_their_gains(native):
    # Most blocks hold only copies of one row, so the others must give far more than their share.
    x = torch.cat([cloud(1500, 3), torch.zeros(15_000, 3)])
    picks = HyperbolicRepresentatives(size=1000, backend=native)(x)
    assert (picks < 1500).sum() >= 990


def test_blocks_serve_nearly_as_well_as_one_table(native):
    x = cloud(20_000, 2, 1.0).float()
    module = HyperbolicRepresentatives(size=256, backend=native)
    one, blocks = (assign(x, x[module(x, size=size)]).distances.mean() for size in (256, 257))
    assert blocks < 1.05 * one


def test_it_is_repeatable_and_leaves_the_global_state_alone():
    x, module, state = cloud(6000, 3), HyperbolicRepresentatives(size=20), torch.get_rng_state()
    assert torch.equal(module(x), module(x))
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(module(x, generator=seeded(1)), module(x, generator=seeded(2)))


def test_the_origin_does_not_matter():
    x, module = cloud(500, 3), HyperbolicRepresentatives(size=10)
    assert torch.equal(module(geometry.from_origin(cloud(1, 3, 7, inner=7), x)), module(x))


def test_rows_of_score_zero_are_still_picked_by_merit(backend):
    x, labels = clusters(50, 50, 50, 50)
    scores = torch.zeros(200).index_fill(0, torch.tensor([0]), 1)
    picks = HyperbolicRepresentatives(size=6, backend=backend)(x, scores=scores)
    assert set(labels[picks].tolist()) == {0, 1, 2, 3}


def test_a_row_that_fills_several_blocks_is_picked_once(backend):
    x = cloud(8000, 3)
    x[2000:] = x[0]
    found = HyperbolicRepresentatives(size=512, backend=backend).select(x)
    assert len(x[found.indices].unique(dim=0)) == 512
    assert found.weights.max() > 6000
    few = HyperbolicRepresentatives(size=300, backend=backend)(x[:5].repeat(1000, 1))
    assert len(few.unique()) == 300
    assert len((few[:5] % 5).unique()) == 5


def test_the_only_rows_with_a_score_are_the_picks(backend):
    module = HyperbolicRepresentatives(size=2, backend=backend)
    assert sorted(module(line(-6, -5, 0, 5, 6), scores=[1, 0, 0, 0, 1]).tolist()) == [0, 4]
    assert sorted(module(line(-6, -5, 0, 5, 6), scores=[0, 1, 1e-9, 0, 0]).tolist()) == [1, 2]


@pytest.mark.parametrize(
    ("rows", "size", "values", "others", "backend"),
    [
        (20_000, 64, torch.ones(64), 0, "auto"),
        (20_000, 64, torch.ones(64), 1e-6, "auto"),
        (20_000, 300, torch.logspace(0, -30, 300), 0, "auto"),
        (1000, 64, torch.linspace(0.1, 1, 40), 0, "torch"),
        (100, 9, torch.logspace(0, -8, 9), 0, "torch"),
    ],
    ids=["equal", "among tiny ones", "skewed, in blocks", "fewer than the picks", "few rows"],
)
def test_few_rows_that_hold_the_scores_are_all_picked(rows, size, values, others, backend):
    x, wanted = datasets.hierarchy(rows).points, torch.randperm(rows, generator=seeded())
    wanted = wanted[: len(values)]
    scores = torch.full((rows,), float(others)).index_copy(0, wanted, values)
    picks = HyperbolicRepresentatives(size=size, backend=backend)(x, scores=scores)
    assert torch.isin(wanted, picks).all()


def test_scored_picks_against_all_subsets(backend):
    """No subset that differs in one row is better, and nearly always none at all."""
    optimal = 0
    for seed in range(48):
        x, size = cloud(12, 1 + seed % 3, (0.5, 6.0)[seed % 2], seed=seed), 1 + seed // 6 % 4
        scores = torch.rand(12, generator=seeded(100 + seed)).double() ** (1 + seed % 5)
        initial = [0] if seed % 7 == 0 else []
        module = HyperbolicRepresentatives(size=size, backend=backend)
        picks = torch.tensor(initial + module(x, scores=scores, initial=initial).tolist())
        others = itertools.combinations(range(len(initial), 12), size)
        subsets, costs = torch.tensor([[*initial, *own] for own in others]), costs_of(x)
        costs = (costs - costs.diagonal()) * scores  # so that a row serves itself for nothing
        is_better = costs[subsets].amin(1).sum(1) < 0.999 * costs[picks].amin(0).sum()
        assert ((~torch.isin(subsets[is_better], picks)).sum(1) > 1).all()
        optimal += not is_better.any()
    assert optimal >= 44


def test_weights_count_rows_under_scores(backend):
    x, scores = cloud(60, 3), torch.rand(60, generator=seeded())
    found = HyperbolicRepresentatives(size=8, backend=backend).select(
        x, scores=scores, initial=[7, 3]
    )
    servers = costs_of(x)[[7, 3, *found.indices.tolist()]].argmin(0)
    assert found.weights.tolist() == servers.bincount()[2:].tolist()


def with_junk(x, count):
    noise = torch.randn(count, x.shape[1], generator=seeded(1), dtype=x.dtype)
    return torch.cat([x, x.norm(dim=1).max() * normalize(noise)])


@pytest.mark.parametrize(
    ("rows", "junk", "size"), [(150, 3, 8), (1000, 20, 32), (20_000, 1000, 64)]
)
def test_high_scores_are_picked_unless_they_are_on_junk(rows, junk, size):
    x = with_junk(datasets.hierarchy(rows).points, junk)
    scores = torch.rand(len(x), generator=seeded()) ** 8
    scores[rows:] = 1
    picks = HyperbolicRepresentatives(size=size)(x, scores=scores)
    assert (picks < rows).all()
    assert scores[picks].mean() > 3 * scores[:rows].mean()


def test_high_scores_are_picked_among_the_mammals(real_data):
    x, space = real_data("wordnet_mammals_d10")
    rows, x = len(x), with_junk(x, 12)
    scores = torch.rand(len(x), generator=seeded()) ** 8
    picks = HyperbolicRepresentatives(size=64, **space)(x, scores=scores)
    assert (picks < rows).all()
    assert scores[picks].mean() > 0.44


def test_high_scores_count_in_a_sparse_part_of_the_data():
    x = torch.cat([cloud(800, 3, 0.1), cloud(200, 3, 6.0, seed=1)])
    scores = torch.rand(1000, generator=seeded()) ** 8
    picks = HyperbolicRepresentatives(size=16)(x, scores=scores)
    assert scores[picks].mean() > 3 * scores.mean()


@pytest.mark.parametrize("rows", [200, 1000])
def test_heavy_rows_that_lie_together_share_a_pick(rows):
    x, labels = clusters(*[rows // 4] * 4)
    x[:4] = geometry.from_origin(x[:1], cloud(4, 5, 1e-4))
    scores = torch.ones(rows).index_fill(0, torch.arange(4), 10 * rows)
    picks = HyperbolicRepresentatives(size=4)(x, scores=scores)
    assert sorted(labels[picks].tolist()) == [0, 1, 2, 3]


def test_among_copies_the_one_with_the_score_is_picked():
    scores = torch.zeros(4500).index_fill(0, torch.arange(4200, 4500), 1)
    picks = HyperbolicRepresentatives(size=300)(cloud(1500, 3).repeat(3, 1), scores=scores)
    assert scores[picks].all()


def test_equal_scores_mean_none():
    x, module = cloud(300, 3), HyperbolicRepresentatives(size=20)
    scores = torch.full((300,), 0.3).index_fill(0, torch.tensor(7), 0)
    assert torch.equal(module(x, scores=scores, initial=[7]), module(x, initial=[7]))


def test_the_assignment_names_the_pick_of_each_cluster(backend):
    x = line(-6, 5, -6.1, 0, 5.1, -5.9, 0.1, math.nan, 4.9)
    module = HyperbolicRepresentatives(size=2, backend=backend)
    found = module.select(x, initial=[3], mask=x[:, 0].isfinite())
    assert found.indices[found.assignment[[0, 2, 5, 1, 4, 8]]].tolist() == [0, 0, 0, 1, 1, 1]
    assert found.assignment[[3, 6, 7]].tolist() == [-1] * 3
    assert module.select(x[:5], size=0).assignment.tolist() == [-1] * 5
    assert module.select(x[[0, 0, 0]], size=3).assignment.sort().values.tolist() == [0, 1, 2]


@CLIPS
@pytest.mark.parametrize("layout", ["padded", "ragged"])
def test_the_assignment_of_a_batch_is_that_of_a_loop_and_agrees_with_the_weights(layout):
    x, sizes = cloud(80, 3).view(4, 20, 3), [5, 0, 3, 4]
    x[0, 2:] = x[2, 7] = math.nan  # three such rows fill up the first set's picks
    mask = torch.arange(20) < torch.tensor([20, 20, 15, 0])[:, None]
    module = HyperbolicRepresentatives(size=sizes, on_invalid="clip")
    if layout == "padded":
        found = module.select(x, mask=mask)
        assignment, weights, firsts = found.assignment, found.weights, [0] * 4
    else:
        mixed = {"mask": mask.T.flatten(), "batch": torch.arange(80) % 4}
        found = module.select(x.transpose(0, 1).flatten(0, 1), **mixed)
        assignment, weights = found.assignment.view(20, 4).T, found.weights.split([5, 0, 3, 0])
        firsts = [0, 5, 5, 8]
    for b, first in enumerate(firsts):
        alone = module.select(x[b], size=sizes[b], mask=mask[b]).assignment
        assert assignment[b].equal((alone + first).where(alone >= 0, -1))
        assert alone[alone >= 0].bincount(minlength=len(weights[b])).tolist() == weights[b].tolist()
