import os
import socket
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import torch

from tests.support import ROOT, fresh, two_ranks
from tests.support.points import cloud, seeded
from torch_hypcore import CoresetSampler, HyperbolicStratifiedSample, datasets, distributed
from torch_hypcore._util import devices
from torch_hypcore.rows.conversion import Options
from torch_hypcore.rows.groups import Groups
from torch_hypcore.rows.sources import InMemory
from torch_hypcore.selection import sampling


def chances(scores, size):
    """min(1, λ · (score + a tenth of the mean)), with λ by bisection."""
    floored, low, high = scores.double() + scores.double().mean() / 10, 0.0, 1e9
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if (middle * floored).clamp_max(1).sum() < size else (low, middle)
        )
    return (high * floored).clamp_max(1)


def at_the_origin(lengths):
    rows = Options().convert(torch.zeros(sum(lengths), 1))
    return InMemory.of(rows, Groups.of(torch.tensor(lengths)))


SCORES = torch.cat([torch.zeros(16), torch.linspace(0.1, 2, 44), torch.tensor([4, 9, 30, 1e3]) / 8])


@pytest.mark.parametrize("scores", [torch.ones(64), SCORES], ids=["even", "zeros and capped"])
def test_every_row_is_drawn_with_the_chance_that_its_weight_says(scores, backend):
    # Each score is on several rows, whose counts add up, so that few draws are enough.
    copies, draws, expected = 75, 20, chances(scores, 20)
    module = HyperbolicStratifiedSample(size=20 * copies, backend=backend)
    x, generator, counts = cloud(64 * copies, 3), seeded(), torch.zeros(64)
    for _ in range(draws):
        found = module.select(x, scores=scores.repeat(copies), generator=generator)
        counts += (found.indices % 64).bincount(minlength=64)
        assert (found.weights * expected[found.indices % 64] - 1).abs().max() < 1e-5
    deviation = (copies * draws * expected * (1 - expected)).sqrt()
    assert ((counts - copies * draws * expected).abs() <= 4 * deviation).all()
    assert counts.min() > 0
    assert (expected == 1).any() == (scores is SCORES)


@pytest.mark.parametrize("size", [1, 3, 6, 8, 9])
def test_over_all_starts_the_chances_are_exact(size):
    # One group for each start along the line.
    measures = np.array([1, 40, 2, 0, 7, 3, 3, 12, 1, 5])
    one = sampling.fill_level(at_the_origin([10]), measures, np.array([size]))[2]
    count = max(1, one.item())
    source, starts = at_the_origin([10] * count), torch.arange(count)
    labels = torch.arange(10) % 3 + 3 * starts[:, None]
    strata = sampling.Strata(labels.flatten().int(), 3 * count)
    rolls, sizes = np.stack([starts, *np.full((2, count), 3**39)]), np.full(count, size)
    draw = sampling.draw_systematically(source, np.tile(measures, count), strata, sizes, rolls)
    assert len(np.unique(draw.ordinals)) == size * count
    assert (np.arange(count) == draw.ordinals.reshape(count, size).T // 10).all()
    totals = [Fraction(0)] * 10
    for row, weight in zip(draw.ordinals.tolist(), draw.weights.tolist(), strict=True):
        totals[row % 10] += Fraction(weight).limit_denominator(1000) / count
    assert totals == (measures > 0).tolist()


def test_runs_of_rows_change_nothing(monkeypatch):
    x, module = cloud(1000, 3), HyperbolicStratifiedSample(size=100)
    expected = module(x, scores=x[:, 0] ** 4, generator=seeded())
    monkeypatch.setattr(devices, "CPU_ELEMENTS", 4 * 77)
    assert torch.equal(module(x, scores=x[:, 0] ** 4, generator=seeded()), expected)


@pytest.mark.parametrize("elements", [4 * 77, 2**20])
def test_long_columns_draw_what_short_ones_do(monkeypatch, elements):
    x, select = cloud(1000, 3), HyperbolicStratifiedSample(ratio=0.1).select
    calls = {}, {"scores": x[:, 0] ** 4}, {"scores": x[:, 0] ** 4, "batch": torch.arange(1000) % 3}
    expected = [vars(select(x, generator=seeded(), **given)) for given in calls]
    monkeypatch.setattr(devices, "CPU_ELEMENTS", elements)
    monkeypatch.setattr(sampling, "_MOST_IN_ARRAYS", 0)
    found = [vars(select(x, generator=seeded(), **given)) for given in calls]
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def histogram_error(labels, picks):
    shares = [own.bincount(minlength=20) / len(own) for own in (labels, labels[picks])]
    return (shares[0] - shares[1]).abs().sum().item() / 2


def test_the_sample_and_each_minibatch_of_it_span_the_tree(backend):
    x, _, labels = datasets.hierarchy(20_000)
    generator, module = seeded(), HyperbolicStratifiedSample(size=2048, backend=backend)
    ours = torch.stack([module(x, generator=generator) for _ in range(3)])
    random = torch.stack([torch.randperm(len(x), generator=generator)[:2048] for _ in range(3)])
    for length in (2048, 64):
        ours_off, random_off = (
            sum(histogram_error(labels, run) for run in picks.view(-1, length))
            for picks in (ours, random)
        )
        assert ours_off < 0.7 * random_off


def test_rows_that_alternate_do_not_resonate_with_the_step():
    picks = HyperbolicStratifiedSample(ratio=0.1)(torch.zeros(10_000, 2), generator=seeded())
    assert (picks % 10).bincount(minlength=10).min() > 60


def test_without_a_generator_it_follows_the_global_state():
    x, module = cloud(500, 3), HyperbolicStratifiedSample(size=50)
    torch.manual_seed(1)
    first, second = module(x), module(x)
    torch.manual_seed(1)
    assert torch.equal(module(x), first)
    assert not torch.equal(first.sort().values, second.sort().values)


def test_the_limit_on_rows_times_picks():
    source, sizes = at_the_origin([2]), np.array([sampling.MOST_ROWS_TIMES_PICKS // 2])
    measures = sampling.size_measures(source, np.array([0.0, 2.0]), sizes)
    assert 0 < measures[0] < measures[1]
    assert int(measures.sum()) * sizes.item() < 2**63
    with pytest.raises(ValueError, match="pass the limit"):
        sampling.size_measures(source, None, sizes + 1)


def draw_on_a_rank(folder, backend):
    rank = two_ranks.join(folder)
    x, scores = cloud(6000, 5), torch.rand(6000, generator=seeded())
    module = HyperbolicStratifiedSample(size=500, backend=backend)
    own = slice(3000 * rank, 3000 * (rank + 1))
    found = distributed.select(module, x[own], scores=scores[own], generator=seeded(rank))
    sampler = CoresetSampler(module, x, scores=scores, shard=False)
    torch.save((vars(found), list(sampler)), f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()


def test_ranks_agree_whatever_their_backends_and_processors(tmp_path):
    # A new process, since torch settles its instruction set when it is imported.
    code = f"from {__name__} import draw_on_a_rank; draw_on_a_rank({str(tmp_path)!r}, %r)"
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    common = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    plain = common | {"RANK": "1", "ATEN_CPU_CAPABILITY": "default"}
    with subprocess.Popen([sys.executable, "-c", code % "torch"], cwd=ROOT, env=plain) as other:
        fresh.run(code % "auto", environment=common | {"RANK": "0"})
    assert other.returncode == 0
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert len(first[0]["indices"].unique()) == len(set(first[1])) == 500
