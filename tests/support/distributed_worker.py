"""The ranks of test_distributed.py: each runs every case, and saves what came of it."""

import datetime
import math
import multiprocessing
import os
import pickle
import signal
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

from tests.support.points import cloud, line, seeded
from tests.support.strategies import Recipe
from tests.support.two_ranks import take_turns
from torch_hypcore import (
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    datasets,
    distributed,
    ops,
)

TIMEOUT = 20  # seconds


class Case(NamedTuple):
    x: torch.Tensor  # the rows of all ranks
    options: dict
    idle: int | None = None  # a rank without rows

    def module(self):
        return HyperbolicKCenterCoreset(**{"c": 1.0, **self.options})

    def shard(self, rank, ranks):
        shards = list(self.x.tensor_split(ranks - (self.idle is not None)))
        if self.idle is not None:
            shards.insert(self.idle, torch.empty(0, self.x.shape[1]))
        return shards[rank]


def inner_first(x):
    return x[x.norm(dim=1).argsort()]


def damaged():
    """Outside rows on the first rank, the rim on the last, and NaN on both."""
    x = inner_first(cloud(60, 2))
    x[:5] *= 1.5 / x[:5].norm(dim=1, keepdim=True)
    x[[7, 50]] = math.nan
    return x


GUARANTEES = {
    "scatter": Case(cloud(400, 2, 8.0), {"k": 3, "eps": 0.1}),
    "inner rows on one rank": Case(inner_first(cloud(400, 3, 5.0)), {"k": 2, "eps": 0.1}),
    "nearly flat": Case(cloud(600, 2, 0.01), {"k": 2, "eps": 0.2, "backend": "torch"}),
    "wide shell": Case(Recipe("shell", 300, 64, 6.0).x, {"k": 2, "eps": 0.2}),
    "tree": Case(Recipe("tree", 300, 10, 14.0, 2.5, torch.float32).x, {"k": 4, "c": 2.5}),
    "equal shards": Case(cloud(100, 2, 2.0).repeat(6, 1), {"k": 2, "eps": 0.1}),
    "empty first shard": Case(cloud(300, 2, 3.0), {"k": 2, "eps": 0.1}, idle=0),
}
BUDGETS = {
    "many rounds": Case(cloud(15_000, 2, 3.0), {"size": 200}),
    "ratio": Case(cloud(732, 5, c=0.3), {"ratio": 100 / 732, "c": 0.3}, idle=1),
    "polar": Case(cloud(300, 3, 30.0, coordinates="polar"), {"size": 20, "coordinates": "polar"}),
    "ties and copies": Case(line(1, -1, 0, 2, -2).repeat(1500, 1), {"size": 4000}),
    "too few rows": Case(line(3), {"size": 5}),
    "no rows": Case(line(), {"size": 5}),
    "no picks": Case(line(1, 2, 3), {"size": 0}),
    "clipped": Case(damaged(), {"size": 20, "on_invalid": "clip"}),
    "not finite last": Case(damaged(), {"size": 59, "on_invalid": "clip"}),
}
BUDGETS["outliers"] = Case(cloud(5000, 3), {"size": 30, "outliers": 0.1})
BUDGETS["mostly outliers"] = Case(damaged(), {"size": 20, "outliers": 50, "on_invalid": "clip"})
WEIGHTED = {
    f"{kind.__name__} {name}": (kind(**options, c=1.0), Case(x, {}, idle), scores)
    for kind in (HyperbolicRepresentatives, HyperbolicStratifiedSample)
    for name, options, x, idle, scores in [
        ("plain", {"size": 40}, cloud(5000, 3), None, None),
        ("scores", {"ratio": 0.06}, cloud(6000, 2), 0, (torch.arange(6000) % 7.0) ** 4),
        ("clipped", {"size": 59, "on_invalid": "clip"}, damaged(), None, torch.arange(60.0)),
    ]
}
OTHERS = {
    "hierarchy": Case(datasets.hierarchy(12_000).points, {"k": 16, "eps": 0.25}),
    "shard": Case(cloud(8000, 10, 12.0), {"k": 4, "eps": 0.25}),
    "large shard": Case(cloud(80_000, 10, 12.0), {"k": 4, "eps": 0.25}),
    "near rule only": Case(cloud(3000, 2, 0.01), {"k": 16, "eps": 0.2}),
    "max_size": Case(cloud(300, 2, 3.0), {"k": 2, "eps": 0.02, "max_size": 12}),
    "certified": Case(cloud(300, 2, 8.0), {"k": 2, "size": 20}),
    "pool": Case(cloud(3000, 2), {"size": 30, "pool": 2}),
    "few distinct": Case(line(1, 2, 1, 2, 1, 3, 3, 1, 2), {"k": 4}),
    "nothing": Case(line(), {"k": 4}),
    "clipped guarantee": Case(damaged(), {"k": 2, "on_invalid": "clip"}),
}
CASES = GUARANTEES | BUDGETS | OTHERS
X = cloud(50, 3)

# What the last rank passes in place of the module's keywords, x and ids, and what all must raise.
FAULTS = {
    "bad row": ({"x": X * 2}, ValueError, r"on rank \d: row \d+ of x is not inside the ball"),
    "width": ({"x": X[:, :2]}, ValueError, "number of columns is 3 on rank 0 and 2 on rank"),
    "no tensor": ({"x": "rows"}, TypeError, "x is a str"),
    "array of text": ({"x": X.numpy().astype(str)}, TypeError, "x has dtype .U"),
    "curvature": ({"c": 0.5}, ValueError, "c is 1.0 on rank 0 and 0.5 on rank"),
    "eps": ({"eps": 0.2}, ValueError, "eps is 0.1 on rank 0 and 0.2 on rank"),
    "mode": ({"size": 5}, ValueError, "eps is 0.1 on rank 0 and None on rank"),
    "paper": ({"method": "paper"}, ValueError, "method is 'adaptive' on rank 0 and 'paper' on"),
    "lone ids": ({"ids": range(50)}, ValueError, "only some ranks have ids"),
    "short ids": ({"ids": [1]}, ValueError, r"ids has shape \(1,\)"),
}


def attempt(x=X, ids=None, **options):
    """The type and message of the error."""
    try:
        distributed.select(HyperbolicKCenterCoreset(**{"k": 2, "c": 1.0, **options}), x, ids=ids)
    except Exception as error:
        return type(error), str(error)
    return None, "no error"


def attempt_with_mishap(rank, operator, mishap):
    """`mishap` strikes `rank` in mid-selection."""
    original = getattr(ops, operator)
    if dist.get_rank() == rank:
        setattr(ops, operator, lambda *_, **__: mishap())
    try:
        return attempt()
    finally:
        setattr(ops, operator, original)


def run_out_of_memory():
    raise MemoryError("no room")


def run_case(case, rank, ranks):
    sent, gather = [], dist.gather_object

    def counting(offer, *arguments, **keywords):
        sent.append(len(pickle.dumps(offer)))
        gather(offer, *arguments, **keywords)

    dist.gather_object = counting
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        coreset = distributed.select(case.module(), case.shard(rank, ranks))
    dist.gather_object = gather
    return {"coreset": coreset, "warnings": [str(w.message) for w in caught], "sent": sent}


def join(folder, rank, ranks):
    timeout = datetime.timedelta(seconds=TIMEOUT)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=ranks, rank=rank)


def main(folder, rank, ranks):
    join(folder, rank, ranks)
    last, module = ranks - 1, HyperbolicKCenterCoreset(size=10, c=1.0)
    outcomes = {name: attempt(**(FAULTS[name][0] if rank == last else {})) for name in FAULTS}
    outcomes["proposer fails"] = attempt_with_mishap(last, "find_witnesses", run_out_of_memory)
    outcomes["judge fails"] = attempt_with_mishap(0, "farthest_first", run_out_of_memory)
    outcomes |= {name: run_case(case, rank, ranks) for name, case in CASES.items()}

    for name, (weighted, case, scores) in WEIGHTED.items():
        rows = case.shard(rank, ranks)
        first = sum(len(case.shard(before, ranks)) for before in range(rank))
        own = None if scores is None or len(rows) == 0 else scores[first : first + len(rows)]
        outcomes[name] = distributed.select(weighted, rows, scores=own, generator=seeded(rank))
    try:
        distributed.select(weighted, X, scores=None if rank else X[:, 0].abs())
    except ValueError as error:
        outcomes["lone scores"] = str(error)

    ids = torch.arange(rank, len(X), ranks)
    rows = X.float()[ids] if rank else X.float()[ids].double()
    outcomes["ids"] = distributed.select(module, rows, ids=ids)
    group = dist.new_group(list(range(1, ranks)))
    try:
        outcomes["group"] = distributed.select(module, X * (rank == last), group=group)
    except ValueError as error:
        outcomes["group"] = str(error)
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(outcomes))
    lose_a_rank(folder, rank, ranks)


def only_lose_a_rank(*place):
    join(*place)
    lose_a_rank(*place)


def lose_a_rank(folder, rank, ranks):
    dist.barrier()
    start = time.monotonic()
    victim = ranks - 2  # the first rank of two, and the middle one of three
    error = attempt_with_mishap(victim, "nearest", lambda: os.kill(os.getpid(), signal.SIGKILL))
    (folder / f"{rank}.survived").write_bytes(pickle.dumps((*error, time.monotonic() - start)))


def launch(folder, ranks):
    """Forks share the slow imports. None is ended when another dies: it must come to an error."""
    torch.set_num_threads(1)
    take_turns()
    folder = Path(folder)
    (folder / "pair").mkdir()
    fork = multiprocessing.get_context("fork").Process
    for target, place, count in ((main, folder, ranks), (only_lose_a_rank, folder / "pair", 2)):
        for rank in range(count):
            fork(target=target, args=(place, rank, count)).start()
    for process in multiprocessing.active_children():
        process.join()
    assert len(list(folder.glob("*.pickle"))) == ranks
