"""`distributed.select` on gloo ranks over loopback. One launch runs all cases."""

import math
import os
import pickle
import re
import socket
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from tests.support import fresh
from tests.support.adversary import cover_radius
from tests.support.clipping import CLIPS
from tests.support.distributed_worker import (
    BUDGETS,
    CASES,
    FAULTS,
    GUARANTEES,
    TIMEOUT,
    WEIGHTED,
    X,
)
from tests.support.points import seeded
from tests.support.promise import assert_promise
from torch_hypcore import HyperbolicKCenterCoreset, distributed


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    ranks, folder = 3, tmp_path_factory.mktemp("ranks")
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    fresh.run(
        f"from tests.support.distributed_worker import launch; launch({str(folder)!r}, {ranks})",
        environment={**os.environ, "GLOO_SOCKET_IFNAME": loopback},
    )
    files = [folder / f"{rank}.pickle" for rank in range(ranks)]
    outcomes = [pickle.loads(file.read_bytes()) for file in files]
    return SimpleNamespace(
        ranks=ranks,
        folder=folder,
        each=lambda name: [outcome[name] for outcome in outcomes],
        coreset=lambda name: outcomes[0][name]["coreset"],
    )


def assert_same(coreset, other, rtol=0.0):
    torch.testing.assert_close(coreset._asdict(), other._asdict(), rtol=rtol, atol=0)


def test_every_rank_gets_the_same_coreset_of_distinct_rows(launch):
    for name in CASES:
        first = launch.coreset(name)
        assert len(first.indices.unique()) == len(first.indices)
        for outcome in launch.each(name)[1:]:
            assert_same(outcome["coreset"], first)


@pytest.mark.parametrize("name", GUARANTEES)
def test_the_promise_holds(launch, name):
    (x, options, _), coreset = CASES[name], launch.coreset(name)
    assert 0 < coreset.eps <= options.get("eps", 0.1)
    assert_promise(x, coreset.indices, options["k"], coreset.eps, c=options.get("c", 1.0))


@pytest.mark.parametrize("name", [*GUARANTEES, "hierarchy", "clipped guarantee"])
@CLIPS
def test_ranks_keep_little_more_than_one_process(launch, name):
    case, coreset = CASES[name], launch.coreset(name)
    alone = case.module().select(case.x)
    assert len(coreset.indices) <= 1.5 * len(alone.indices) + case.options["k"] * launch.ranks
    assert coreset.lower_bound.item() == pytest.approx(alone.lower_bound.item(), rel=1e-5)


def test_no_proof_rests_on_a_rejected_proposal(launch):
    # In a flat disc no row has 17 witnesses, so each dropped row needs a kept row within ε·L.
    x, coreset = CASES["near rule only"].x, launch.coreset("near rule only")
    assert 0 < cover_radius(x, x[coreset.indices]) <= coreset.eps * coreset.lower_bound


@pytest.mark.parametrize("name", BUDGETS)
@CLIPS
def test_the_budget_mode_gives_what_one_process_gives(launch, name):
    case = CASES[name]
    assert_same(launch.coreset(name), case.module().select(case.x), rtol=1e-9)


@pytest.mark.parametrize("name", WEIGHTED)
@CLIPS
def test_weighted_subsets_are_those_of_one_process(launch, name):
    module, case, scores = WEIGHTED[name]
    alone = module.select(case.x, scores=scores, generator=seeded(0))
    subsets = launch.each(name)
    for subset in subsets:
        if alone.assignment is not None:  # each rank has that of its own rows
            subset = replace(subset, assignment=torch.cat([own.assignment for own in subsets]))
        torch.testing.assert_close(vars(subset), vars(alone), rtol=1e-9, atol=0)


def test_scores_must_be_on_every_rank(launch):
    assert all("only some ranks have scores" in error for error in launch.each("lone scores"))


def test_a_round_makes_several_picks(launch):
    assert len(launch.each("many rounds")[0]["sent"]) < 50
    assert len(launch.each("ties and copies")[0]["sent"]) < 20


def test_max_size_costs_eps_and_warns_on_every_rank(launch):
    coreset = launch.coreset("max_size")
    assert len(coreset.indices) == 12
    assert 0.02 < coreset.eps < 1
    assert_promise(CASES["max_size"].x, coreset.indices, 2, coreset.eps)
    for outcome in launch.each("max_size"):
        assert [warning[:22] for warning in outcome["warnings"]] == ["max_size=12 rows prove"]


@pytest.mark.parametrize("name", ["clipped", "clipped guarantee"])
def test_every_rank_warns_once_of_the_invalid_rows_of_all(launch, name):
    with pytest.warns(UserWarning, match="met invalid rows") as alone:
        CASES[name].module().select(CASES[name].x)
    for outcome in launch.each(name):
        assert outcome["warnings"] == [str(alone[0].message)]


def test_a_budget_with_k_is_certified(launch):
    case, coreset = CASES["certified"], launch.coreset("certified")
    alone = case.module().select(case.x)
    assert torch.equal(coreset.indices, alone.indices)
    assert coreset.lower_bound.item() == pytest.approx(alone.lower_bound.item())
    assert coreset.eps <= 1.1 * alone.eps
    assert_promise(case.x, coreset.indices, 2, coreset.eps)


def test_a_pool_is_drawn_from_all_ranks_and_the_cover_is_of_all_rows(launch):
    x, coreset = CASES["pool"].x, launch.coreset("pool")
    assert len(coreset.indices) == 30
    assert len((coreset.indices * launch.ranks // len(x)).unique()) == launch.ranks
    assert coreset.cover_radius.item() == pytest.approx(cover_radius(x, x[coreset.indices]))
    assert coreset.cover_radius > coreset.radii[-1]  # which no traversal of all rows allows


def test_few_distinct_rows_are_an_exact_coreset(launch):
    coreset = launch.coreset("few distinct")
    assert (sorted(coreset.indices.tolist()), coreset.eps) == ([0, 1, 5], 0)
    assert (launch.coreset("nothing").indices.tolist(), launch.coreset("nothing").eps) == ([], 0)


def test_ids_name_the_rows_and_dtypes_may_differ(launch):
    alone = HyperbolicKCenterCoreset(size=10, c=1.0).select(X.float().double())
    for coreset in launch.each("ids"):
        assert_same(coreset, alone, rtol=1e-9)


def test_a_group_works_without_the_other_ranks(launch):
    outsider, *members = launch.each("group")
    assert "not in group" in outsider
    x = torch.cat([0 * X] * (len(members) - 1) + [X])
    for coreset in members:
        assert_same(coreset, HyperbolicKCenterCoreset(size=10, c=1.0).select(x), rtol=1e-9)


@pytest.mark.parametrize("name", FAULTS)
def test_bad_input_on_one_rank_raises_on_all(launch, name):
    ((kind, message),) = set(launch.each(name))
    assert kind is FAULTS[name][1]
    assert re.search(FAULTS[name][2], message)


def test_an_error_in_mid_selection_raises_on_all(launch):
    message = f"on rank {launch.ranks - 1}: MemoryError: no room"
    assert set(launch.each("proposer fails")) == {(RuntimeError, message)}
    assert set(launch.each("judge fails")) == {(RuntimeError, "MemoryError: no room")}


@pytest.mark.parametrize(("place", "ranks"), [(".", 3), ("pair", 2)])
def test_a_killed_rank_ends_the_others_with_an_error(launch, place, ranks):
    files = (launch.folder / place).glob("*.survived")
    survivors = [pickle.loads(file.read_bytes()) for file in files]
    assert len(survivors) == ranks - 1
    for kind, _, seconds in survivors:
        assert issubclass(kind, RuntimeError)
        assert seconds < TIMEOUT


def test_what_a_rank_sends_does_not_grow_with_its_rows(launch):
    for small, large in zip(launch.each("shard"), launch.each("large shard"), strict=True):
        assert sum(large["sent"]) < 1.5 * sum(small["sent"])


def test_without_a_process_group_the_process_is_the_only_rank():
    module = HyperbolicKCenterCoreset(size=10, c=1.0)
    assert_same(distributed.select(module, X), module.select(X), rtol=1e-9)


@pytest.mark.parametrize(
    ("module", "keywords", "error", "message"),
    [
        (math.sqrt, {}, TypeError, "pass a HyperbolicKCenterCoreset"),
        (HyperbolicKCenterCoreset(size=[1, 2]), {}, ValueError, "is for batches"),
        (HyperbolicKCenterCoreset(size=1), {"scores": X[:, 0]}, ValueError, "takes no scores"),
        (HyperbolicKCenterCoreset(size=1), {"ids": range(-1, 49)}, ValueError, "ids holds -1"),
    ],
)
def test_bad_arguments(module, keywords, error, message):
    with pytest.raises(error, match=message):
        distributed.select(module, X, **keywords)


def test_the_papers_method_is_refused():
    with pytest.raises(ValueError, match="method='paper' needs all rows in one process"):
        distributed.select(HyperbolicKCenterCoreset(k=2, method="paper"), X)
