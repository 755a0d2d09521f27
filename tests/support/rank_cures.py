"""Errors that take two ranks, and their cures."""

import torch.distributed as dist

from tests.support import two_ranks
from tests.support.points import line
from torch_hypcore import HyperbolicKCenterCoreset, HyperbolicRepresentatives, distributed

X = line(0, 1, 3, 7)


def farthest(rank, *, width=2, ids=False, step=2, group=None, **options):
    own = slice(2 * rank, 2 * rank + 2)
    module = HyperbolicKCenterCoreset(**{"size": 3, **options})
    ids = range(step * rank, step * rank + 2) if ids else None
    return distributed.select(module, X[own, :width], ids=ids, group=group).indices.tolist()


def typical(rank, *, scores):
    module, own = HyperbolicRepresentatives(size=2), X[2 * rank : 2 * rank + 2]
    return distributed.select(module, own, scores=[1, 1] if scores else None).weights.sum().item()


SAME, PICKS = "pass the same settings, space and width on every rank", [3, 0, 2]
# The advice, the wrong call on each rank, the calls that follow the advice, and their result.
CASES = {
    "settings": (SAME, lambda r: farthest(r, size=3 + r), [farthest], PICKS),
    "space": (SAME, lambda r: farthest(r, c=1 / (1 + r)), [farthest], PICKS),
    "width": (SAME, lambda r: farthest(r, width=1 + r), [lambda r: farthest(r, width=1)], PICKS),
    "ids": (
        "ids; pass them on every rank, or on none",
        lambda r: farthest(r, ids=r == 1),
        [lambda r: farthest(r, ids=True), farthest],
        PICKS,
    ),
    "shared ids": (
        "ids holds 1 more than once, on the ranks [0, 1]; pass ids that are distinct",
        lambda r: farthest(r, ids=True, step=1),
        [lambda r: farthest(r, ids=True)],
        PICKS,
    ),
    "scores": (
        "scores; pass them on every rank, or on none",
        lambda r: typical(r, scores=r == 1),
        [lambda r: typical(r, scores=True), lambda r: typical(r, scores=False)],
        4,
    ),
    "group": (
        "pass a group that it is a member of",
        lambda r: farthest(r, group=[dist.new_group([0]), dist.new_group([1])][1 - r]),
        [lambda r: farthest(r, group=dist.new_group([0, 1]))],
        PICKS,
    ),
}


def run(folder):
    rank = two_ranks.join(folder)
    outcomes = {}
    for name, (_, wrong, cures, _) in CASES.items():
        message = "no error"
        try:
            wrong(rank)
        except ValueError as error:
            message = str(error)
        outcomes[name] = message, [cured(rank) for cured in cures]
    return outcomes
