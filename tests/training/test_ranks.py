"""A plain loop on two ranks. One launch runs all cases."""

import math
import os
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.support import sampling, two_ranks
from tests.support.points import cloud, seeded
from tests.support.sampling import BATCH_SIZE, DATA, FEATURES, epochs, through_a_file
from torch_hypcore import CoresetSampler, HyperbolicKCenterCoreset
from torch_hypcore.training import embed, selector

X = cloud(500, 4, 4, inner=4)
MODULE = HyperbolicKCenterCoreset(size=25, pool=4, c=1.0)
EPOCHS, STEPS, STOP = 4, 4, 6


def differing_embeddings(rank):
    x = X * (1 - 1e-3 * torch.rand(500, 1, generator=seeded(rank)))
    sampler = CoresetSampler(MODULE, x)
    found = {"alone": MODULE(x, generator=seeded()).tolist(), "shares": epochs(sampler, range(2))}
    found["whole"] = epochs(CoresetSampler(MODULE, x, shard=False), range(2))
    x[3] = math.nan
    with pytest.raises((ValueError, RuntimeError), match="row 3 of x is not finite"):
        sampler.set_epoch(2)
    return found


@mock.patch.object(selector, "_CLEAR", 0.3)  # so few records give no clear votes
def train(workers, saved=None):
    """Every rank's steps, and what it saved after `STOP` of them."""
    net, trace = torch.nn.parallel.DistributedDataParallel(sampling.Net()), sampling.Trace()
    sampler, optimizer = sampling.judging_sampler(), torch.optim.SGD(net.parameters(), lr=1.0)
    loader = StatefulDataLoader(DATA, BATCH_SIZE, sampler=sampler, num_workers=workers)
    if saved is not None:
        net.load_state_dict(saved[0])
        loader.load_state_dict(saved[1])
    for epoch in range(0 if saved is None else STOP // STEPS, EPOCHS):
        sampler.set_epoch(epoch)
        with mock.patch.object(dist, "gather_object", side_effect=AssertionError):
            for batch in loader:
                optimizer.zero_grad()
                trace.loss(epoch, sampler, net, batch).backward()
                optimizer.step()
                if saved is None and len(trace.steps) == STOP:
                    saved = through_a_file((net.state_dict(), loader.state_dict()))
    assert len(sampler.dropped)
    return trace.steps, saved


def merged_scores(rank, *, midway):
    sampler = sampling.recording_sampler(rank=rank, num_replicas=2)
    sampler.record([[0, 1], [2, 3]][rank], scores=[1.0 + rank] * 2)
    if midway:
        sampler.merge_records()
    if rank == 0:
        sampler.record([3], scores=[3.0])
    sampler.set_epoch(1)
    return sampler.state_dict()["records"]["scores"]["table"][:4].tolist()


def resume_from_the_first_ranks_records(rank):
    sampler = sampling.recording_sampler()
    sampler.record(list(sampler), scores=torch.ones(20))
    dist.broadcast_object_list(saved := [sampler.state_dict()])
    sampler.load_state_dict(saved[0])
    if rank == 1:
        with pytest.raises(ValueError, match="merge_records"):
            sampler.set_epoch(1)
    sampler.merge_records()
    assert len(list(sampler)) == 20


def embedded(rank):
    net, sizes = sampling.Net(), []
    x = embed(net, FEATURES[:199], lambda x: (sizes.append(len(x)), net(x))[1], batch_size=33)
    with pytest.raises((ZeroDivisionError, RuntimeError), match="division by zero"):
        embed(net, FEATURES, lambda x: x * (1 / rank))
    return x, sizes


def devices_of_collectives(rank):
    """Under NCCL a collective uses the current device. These tensors only claim to be on a GPU."""

    class OnGpu(torch.Tensor):
        device = torch.device("cuda", rank + 1)

    current, used, gather = [None], [], dist.gather_object

    @contextmanager
    def device(gpu):
        current.append(gpu.index)
        yield
        current.pop()

    def gather_object(*args, **keywords):
        used.append(current[-1])
        gather(*args, **keywords)

    def devices(action):
        used.clear()
        with (
            mock.patch("torch.cuda.device", device),
            mock.patch.object(dist, "gather_object", gather_object),
        ):
            action()
        return set(used)

    def first_rows(x, generator):
        return torch.arange(4)

    x, recording = X.as_subclass(OnGpu), sampling.recording_sampler()
    recording.record([0], scores=torch.ones(1).as_subclass(OnGpu))
    with mock.patch.object(torch, "cat", lambda parts: parts[0].as_subclass(torch.Tensor)):
        found = {"records": devices(recording.merge_records)}
    found["tensor"] = devices(lambda: epochs(CoresetSampler(first_rows, x), range(2)))
    found["function"] = devices(lambda: epochs(CoresetSampler(first_rows, lambda: x), range(2)))
    with mock.patch.object(dist.ProcessGroup, "bound_device_id", OnGpu.device):
        found["group"] = devices(lambda: list(CoresetSampler(first_rows, X)))
        elsewhere = X.as_subclass(type("Elsewhere", (OnGpu,), {"device": torch.device("cuda", 7)}))
        found["group first"] = devices(lambda: list(CoresetSampler(first_rows, elsewhere)))
    return found, devices(lambda: list(CoresetSampler(first_rows, X)))


def count_with_one_selection():
    module, calls = HyperbolicKCenterCoreset(size=25, c=1.0), []
    module.register_forward_hook(lambda *_: calls.append(None))
    sampler = CoresetSampler(module, X)
    assert ([len(sampler) for _ in range(3)], len(calls)) == ([13] * 3, 1)


def on_each_rank(folder):
    early = CoresetSampler(MODULE, X)
    loader = DataLoader(X, sampler=early)
    with pytest.raises(ValueError, match="init_process_group first"):
        merged_scores(int(os.environ["RANK"]), midway=False)
    own = X.roll(int(os.environ["RANK"]), 0)
    counted_early = CoresetSampler(MODULE, lambda: own)
    assert len(counted_early) == 25
    rank = two_ranks.join(folder)
    if rank == 1:  # with no collective, which would cross the next one
        count_with_one_selection()
        assert (len(CoresetSampler(MODULE, X)), len(sampling.recording_sampler())) == (13, 20)
    assert list(counted_early) == list(CoresetSampler(MODULE, X))
    resume_from_the_first_ranks_records(rank)
    found = {"early": len(loader), **differing_embeddings(rank)}
    for workers in (0, 1):
        found[workers], saved = train(workers)
        found[workers, "resumed"], _ = train(workers, saved)
    found["merged"] = [merged_scores(rank, midway=midway) for midway in (False, True)]
    stray = sampling.recording_sampler()
    stray.record([rank], embeddings=torch.full((1, 2), 0.1 + rank))
    with pytest.raises(ValueError, match="on rank 1: the embedding recorded for row 1"):
        stray.set_epoch(1)
    return {**found, "embedded": embedded(rank), "devices": devices_of_collectives(rank)}


def test_two_ranks(tmp_path):
    first, second = ranks = two_ranks.launch(on_each_rank, tmp_path)
    assert first["alone"] != second["alone"]
    assert first["whole"] == second["whole"]
    for workers in (0, 1):
        sampling.assert_trained_on_the_subsets([rank[workers] for rank in ranks], EPOCHS)
    for number, rank in enumerate(ranks):
        assert rank["early"] == 13
        assert rank["shares"] == [(rows + rows[:1])[number::2] for rows in first["whole"]]
        assert rank[0] == rank[1]
        assert rank[0, "resumed"] == rank[1, "resumed"] == rank[0][STOP:]
        assert rank["merged"] == [[1, 1, 2, 3]] * 2
        torch.testing.assert_close(rank["embedded"][0], sampling.Net()(FEATURES[:199]))
        assert rank["embedded"][1] == [33, 33, 33, 1]
        with_gpu, without = rank["devices"]
        assert (list(with_gpu.values()), without) == ([{number + 1}] * 5, {None})
