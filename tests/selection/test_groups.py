"""All groups go through one call, and each gets what it would get alone."""

import functools
import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support.clipping import CLIPS
from tests.support.disk import from_disk
from tests.support.points import cloud, seeded
from torch_hypcore import (
    CoresetSampler,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    isolation,
)

KINDS = [HyperbolicRepresentatives, HyperbolicStratifiedSample]
LENGTHS = [1, 2, 5, 19, 40, 300, 3, 70]


def mixed(lengths):
    batch = torch.repeat_interleave(torch.tensor(lengths))
    return batch[torch.randperm(len(batch), generator=seeded())]


def assert_as_in_a_loop(module, x, batch, sizes, scores):
    found = module.select(x, batch=batch, size=sizes, scores=scores, generator=seeded())
    generator, indices, weights = seeded(), [], []
    for group, size in enumerate(sizes):
        rows = (batch == group).nonzero()[:, 0]
        own_scores = None if scores is None else scores[rows]
        own = module.select(x[rows], size=size, scores=own_scores, generator=generator)
        indices.append(rows[own.indices]), weights.append(own.weights)
    assert found.indices.tolist() == torch.cat(indices).tolist()
    torch.testing.assert_close(found.weights, torch.cat(weights))


@CLIPS
@pytest.mark.parametrize("kind", KINDS)
def test_groups_of_every_size_with_and_without_scores(kind, backend):
    batch = mixed(LENGTHS)
    x, scores = cloud(len(batch), 3), torch.rand(len(batch), generator=seeded(1)) ** 4
    x[(batch == 2).nonzero()[:3, 0]] = math.nan
    scores[batch == 4], scores[batch == 3] = 7, 0
    module = kind(size=1, on_invalid="clip", backend=backend)
    for own in (None, scores):
        assert_as_in_a_loop(module, x, batch, [1, 1, 4, 3, 6, 12, 0, 9], own)


def test_a_group_too_large_for_one_table_beside_small_ones(native):
    batch = mixed([30, 4400, 8])
    module = HyperbolicRepresentatives(size=1, backend=native)
    assert_as_in_a_loop(module, cloud(len(batch), 3), batch, [4, 270, 2], None)


def test_isolation_and_outliers_of_each_group(backend):
    batch = mixed(LENGTHS)
    x, module = (
        cloud(len(batch), 3),
        HyperbolicKCenterCoreset(size=4, outliers=0.1, backend=backend),
    )
    values, picks = isolation(x, batch=batch, backend=backend), module(x, batch=batch)
    for group in range(len(LENGTHS)):
        rows = (batch == group).nonzero()[:, 0]
        torch.testing.assert_close(values[rows], isolation(x[rows], backend=backend))
        assert picks[batch[picks] == group].tolist() == rows[module(x[rows])].tolist()


@CLIPS
@pytest.mark.parametrize("kind", KINDS)
def test_rows_on_disk_give_what_rows_in_memory_give(kind):
    x, scores = cloud(300, 3), torch.rand(300, generator=seeded(1), dtype=torch.float64)
    x[[0, 77, 299]] = math.nan
    for size in (20, 299):
        module = kind(size=size, on_invalid="clip")
        expected = module(x, scores=scores, generator=seeded())
        assert from_disk(module, x, 64, seeded(), scores=scores).equal(expected)


class Counter(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.calls += 1
        return function(*arguments, **(keywords or {}))


CALLS = {
    "representatives": lambda x, **more: HyperbolicRepresentatives(ratio=0.25).select(x, **more),
    "sample": lambda x, **more: HyperbolicStratifiedSample(ratio=0.25).select(x, **more),
    "outliers": lambda x, batch, scores: HyperbolicKCenterCoreset(size=2, outliers=1)(
        x, batch=batch, initial=[0, 1]
    ),
    "sampler": lambda x, batch, scores: list(
        CoresetSampler(
            functools.partial(HyperbolicStratifiedSample(ratio=0.25), batch=batch), x, scores=scores
        )
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_more_groups_take_no_more_operator_calls(name, native):
    counts = []
    for groups in (4, 100):
        x, batch = cloud(32 * groups, 3), torch.arange(32 * groups) % groups
        with Counter() as counter:
            CALLS[name](x, batch=batch, scores=x[:, 0].abs())
        counts.append(counter.calls)
    assert counts[1] < 1.25 * counts[0]
