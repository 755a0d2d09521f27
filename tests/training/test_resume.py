"""States, pickles, and torchdata's `StatefulDataLoader`."""

import copy
import pickle
import pickletools

import pytest
import torch
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.support import sampling
from tests.support.points import cloud
from tests.support.sampling import ROWS, epochs, recording_sampler, through_a_file
from torch_hypcore import CoresetSampler, HyperbolicKCenterCoreset, HyperbolicStratifiedSample

X = cloud(ROWS, 3)


def record(sampler, rows):
    sampler.record(rows, scores=X[rows, 0].abs() ** (sampler.epoch + 1), embeddings=X[rows])


def run(sampler, loader, numbers, states=None):
    """The batches. `states` gets the loader's state after each, and after each epoch."""
    batches = []
    for epoch in numbers:
        sampler.set_epoch(epoch)
        for rows in loader:
            record(sampler, rows)
            batches.append((rows.tolist(), sampler.weights(rows).tolist()))
            if states is not None:
                states[len(batches)] = through_a_file(loader.state_dict())
        if states is not None:
            states["epoch", epoch] = through_a_file(loader.state_dict())
    return batches


def loaders(workers=0, batch_size=5, **keywords):
    sampler = recording_sampler(**keywords)
    return sampler, StatefulDataLoader(
        range(ROWS), batch_size, sampler=sampler, num_workers=workers
    )


@pytest.mark.parametrize("batch_size", [5, None])
def test_a_loader_saved_after_15_rows_gives_the_other_25(batch_size):
    def new_loader():
        sampler = CoresetSampler(HyperbolicKCenterCoreset(size=40, c=1.0), X)
        return StatefulDataLoader(range(ROWS), batch_size, sampler=sampler)

    def rows(batches):
        return torch.tensor([torch.as_tensor(batch).tolist() for batch in batches]).flatten()

    loader, resumed = new_loader(), new_loader()
    batches = iter(loader)
    first = rows(next(batches) for _ in range(15 // (batch_size or 1)))
    resumed.load_state_dict(through_a_file(loader.state_dict()))
    assert torch.cat([first, rows(resumed)]).tolist() == list(loader.sampler)


@pytest.mark.parametrize(("workers", "every"), [(0, 1), (0, 2), (1, 1)])
def test_the_loaders_state_alone_resumes_a_run_with_records(workers, every):
    states = {}
    whole = run(*loaders(workers, every=every), range(4), states)
    # The state, the epoch that the resumed loop begins with, and the batches done by then.
    for key, first, done in [(11, 1, 11), (16, 1, 16), (16, 2, 16), (("epoch", 1), 2, 16)]:
        sampler, loader = loaders(workers, every=every)
        loader.load_state_dict(states[key])
        assert run(sampler, loader, range(first, 4)) == whole[done:], (key, first)


def test_the_samplers_own_state_starts_the_epoch_again():
    sampler, resumed = recording_sampler(), recording_sampler()
    record(sampler, sampler.indices)
    (rows,) = epochs(sampler, [1])
    next(iter(sampler))
    resumed.set_epoch(7)
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    assert (resumed.epoch, list(resumed)) == (1, rows)
    assert torch.equal(resumed.weights(rows), sampler.weights(rows))


def test_a_state_copies_nothing_and_outlives_its_epoch():
    sampler = recording_sampler()
    record(sampler, torch.arange(ROWS))
    sampler.set_epoch(1)
    state, again = sampler.state_dict(), sampler.state_dict()
    large = ["indices", "weights", "tree_order", "strata", "records"]
    assert all(state[key] is again[key] is not None for key in large)
    kept = copy.deepcopy(state)
    for epoch in (2, 3):
        sampler.set_epoch(epoch)
        record(sampler, sampler.indices)
    torch.testing.assert_close({k: state[k] for k in large}, {k: kept[k] for k in large})


def test_other_ranks_cannot_resume_in_mid_epoch():
    sampler, loader = loaders()
    next(iter(loader))
    halved, resumed = loaders(rank=0, num_replicas=2)
    resumed.load_state_dict(loader.state_dict())
    with pytest.raises(
        ValueError, match=r"40 rows on each of 1 ranks.*only the sampler's own state"
    ):
        iter(resumed)
    halved, resumed = loaders(rank=0, num_replicas=2)
    halved.load_state_dict(sampler.state_dict())
    assert torch.cat(list(resumed)).tolist() == list(sampler)[:20]


def test_a_state_is_for_one_number_of_rows():
    module, sampler = HyperbolicStratifiedSample(size=5, c=1.0), recording_sampler()
    sampler.set_epoch(0)
    with pytest.raises(ValueError, match="pass n=200"):
        CoresetSampler(module, n=100).load_state_dict(sampler.state_dict())
    resumed = CoresetSampler(module, n=200)
    resumed.load_state_dict(sampler.state_dict())
    assert list(resumed) == list(sampler)


def test_version_1_becomes_the_present_version():
    old = {"format": "torch_hypcore.CoresetSampler", "version": 1, "seed": 3, "epoch": 5}
    sampler, again = recording_sampler(), recording_sampler()
    sampler.load_state_dict({**old, "indices": torch.tensor([7, 2])})
    state = through_a_file(sampler.state_dict())
    again.load_state_dict(state)
    assert (state["version"], state["n"], sorted(again)) == (3, ROWS, [2, 7])
    assert epochs(again, [6]) == epochs(recording_sampler(seed=3), [6])


def test_version_2_starts_its_epoch_again():
    sampler, resumed = recording_sampler(), recording_sampler()
    record(sampler, sampler.indices)
    _, rows = list(sampler), list(sampler)
    old = {
        key: value
        for key, value in sampler.state_dict().items()
        if key not in ("finished", "origin")
    }
    resumed.load_state_dict({**old, "version": 2})
    assert [list(resumed), list(resumed)] == [rows, list(sampler)]


@pytest.mark.parametrize(
    "damage",
    [
        {"weights": torch.ones(3)},
        {"tree_order": torch.ones(40)},
        {"strata": torch.ones(ROWS)},
        {"records": {}},
        {"records": {"scores": {"table": torch.ones(3), "log": []}}},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_a_damaged_state_is_refused(damage):
    source, sampler = recording_sampler(seed=4), recording_sampler()
    source.set_epoch(2)
    with pytest.raises(ValueError, match=f"{next(iter(damage))}.*pass a state as it was saved"):
        sampler.load_state_dict({**source.state_dict(), **damage})
    assert sampler.epoch == 0
    sampler.load_state_dict(source.state_dict())
    assert list(sampler) == list(source)


def test_a_pickle_goes_on_and_names_no_internal_class():
    sampler = sampling.recording_sampler(length=50, seed=2)
    record(sampler, sampler.indices)
    data = pickle.dumps(sampler)
    texts = [text for _, text, _ in pickletools.genops(data) if isinstance(text, str)]
    assert not any("training." in text and "training.sampler" not in text for text in texts)
    copies = [pickle.loads(data), copy.deepcopy(sampler), sampler]
    first, *others = [epochs(one, range(3)) for one in copies]
    assert others == [first, first]


class Owner:
    """Its module, its sampler and itself refer to each other."""

    def __init__(self):
        self.module = HyperbolicStratifiedSample(size=5, c=self.curvature)
        self.sampler = CoresetSampler(self.module, n=ROWS)

    def curvature(self):
        return 1.0


def test_a_pickle_may_reach_the_sampler_through_its_module():
    owner = Owner()
    _, sampler = pickle.loads(pickle.dumps((owner.module, owner.sampler)))
    assert list(sampler) == list(owner.sampler)
