"""The subsets against random rows, by the study's measures."""

import functools
from statistics import mean

import pytest

from benchmarks.study import embeddings, measures, methods
from tests.support.points import seeded

SEEDS = 3
JUDGED = 10_000  # rows at most, which tell an accuracy to half a point
# By size. The accuracy from 16 random rows varies by 6 points, and that from more rows by less.
RANDOM_SEEDS = {16: 30, 64: 15, 256: 6}
GENERATED = {"generated hierarchy": embeddings.hierarchy, "generated plane": embeddings.plane}


@pytest.fixture
def name(request):
    """The name of an embedding. A real one skips the test if there is no data."""
    if request.param not in GENERATED:
        request.getfixturevalue("data_folder")
    return request.param


@functools.cache
def load(name):
    return GENERATED[name](10_000) if name in GENERATED else embeddings.real(name)


@functools.cache
def scored(name, method, size, seed):
    """By task. WordNet has two, which share their picks."""
    x, tasks = load(name).x, load(name).classes
    picks, judged = method(x, size, seeded(seed)).indices, slice(None, None, -(-len(x) // JUDGED))
    nearest = measures.nearest_picks(x[judged], x[picks])
    return {
        task: measures.best_labelling(nearest, classes[picks], classes[judged])
        for task, classes in tasks.items()
    }


def lead(name, size, task=None, seeds=SEEDS):
    counts = {methods.representatives: seeds, methods.random: max(seeds, RANDOM_SEEDS[size])}
    ours, random = (
        mean(scored(name, method, size, seed)[task or name].accuracy for seed in range(count))
        for method, count in counts.items()
    )
    return ours - random


@pytest.mark.parametrize(
    ("name", "task", "size", "points"),
    [
        ("WordNet", "WordNet categories", 16, 10),
        ("WordNet", "WordNet categories", 64, 5),
        ("WordNet", "WordNet categories", 256, 3.5),
        ("WordNet", "WordNet branches", 64, 9),
        ("WordNet", "WordNet branches", 256, 11),
        ("DBLP", None, 16, 6),
        ("DBLP", None, 256, 1),
        ("Fashion 16", None, 256, 1.5),
        ("generated hierarchy", None, 16, 10),
        ("generated hierarchy", None, 64, 9),
        ("generated hierarchy", None, 256, 3.5),
        ("generated plane", None, 16, 6),
        ("generated plane", None, 64, 1),
    ],
    indirect=["name"],
)
def test_representatives_label_better_than_random_rows(name, task, size, points):
    assert lead(name, size, task) >= points


@pytest.mark.usefixtures("data_folder")
def test_64_representatives_of_fashion_lead_on_average():
    # The lead varies by 1.9 points, so three seeds cannot settle it: the first three give 2.
    assert lead("Fashion 16", 64, seeds=30) >= 3.5


def test_a_few_very_distant_rows_do_not_come_to_stand_for_the_rest():
    x = load("generated plane").x
    radius = 2 * x.norm(dim=1).atanh()
    is_distant = radius > 9 * radius.median()
    assert is_distant.sum() == 50
    for seed in range(SEEDS):
        picks = methods.representatives(x, 16, seeded(seed))
        assert picks.weights[is_distant[picks.indices]].sum() < 0.05 * len(x)


@pytest.mark.parametrize(("method", "size"), [("representatives", 256), ("stratified", 3000)])
@pytest.mark.parametrize("name", ["WordNet", "DBLP", *GENERATED], indirect=True)
def test_weights_tell_the_class_shares_better_than_random_rows(name, method, size):
    x, classes = load(name).x, next(iter(load(name).classes.values()))

    def error(select, seeds):
        draws = (select(x, size, seeded(seed)) for seed in range(seeds))
        return mean(measures.share_error(classes[rows], w, classes) for rows, w in draws)

    assert error(getattr(methods, method), SEEDS) <= 0.7 * error(methods.random, 60)


@pytest.mark.parametrize(
    ("seed", "name"), list(enumerate([*embeddings.FILES, "generated hierarchy"])), indirect=["name"]
)
def test_junk_at_the_rim_is_hardly_picked(name, seed):
    noisy = load(name).with_junk(seed)

    def junk_picks(method):
        return (method(noisy.x, 256, seeded(seed)).indices >= noisy.real_rows).sum()

    assert junk_picks(methods.farthest_first()) >= 50
    assert junk_picks(methods.farthest_first(outliers=0.02)) <= 3
    assert junk_picks(methods.representatives) <= 5
