"""When a pass begins a new epoch."""

import pickle

import lightning
import pytest
from accelerate import Accelerator, state
from torch.utils.data import DataLoader

from tests.support.points import cloud
from tests.support.sampling import epochs, through_a_file
from torch_hypcore import CoresetSampler, HyperbolicStratifiedSample

X = cloud(100, 3)


def new_sampler(**keywords):
    return CoresetSampler(HyperbolicStratifiedSample(size=20, c=1.0), X, **keywords)


EPOCHS = epochs(new_sampler(), range(6))


def rows_of(batches):
    return [row for batch in batches for row in batch.tolist()]


@pytest.fixture(params=["plain", "accelerate", "fabric"])
def wrap(request):
    """From a sampler to a loader. The last two count their passes from 0, and call `set_epoch`."""

    def wrapped(sampler, **options):
        loader = DataLoader(range(100), 5, sampler=sampler, **options)
        if request.param == "accelerate":
            return Accelerator(cpu=True).prepare(loader)
        if request.param == "fabric":
            return lightning.Fabric(accelerator="cpu").setup_dataloaders(loader)
        return loader

    wrapped.counts = request.param != "plain"
    yield wrapped
    state.AcceleratorState._reset_state(reset_partial_state=True)


def test_each_pass_is_a_new_epoch_whose_weights_last_until_the_next(wrap):
    loader = wrap(sampler := new_sampler())
    for epoch in range(3):
        rows = rows_of(loader)
        assert (rows, len(loader), sampler.epoch) == (EPOCHS[epoch], 4, epoch)
        assert sampler.weights(rows).tolist() == [1.0] * 20


def test_a_loop_that_never_asks_past_the_last_batch_finishes_its_pass(wrap):
    loader = wrap(new_sampler())
    found = [rows_of(batch for _, batch in zip(range(4), loader, strict=False)) for _ in range(3)]
    assert found == EPOCHS[:3]


def test_a_loop_that_leaves_every_pass_early_moves_on(wrap):
    loader = wrap(new_sampler())
    assert len({tuple(next(iter(loader)).tolist()) for _ in range(6)}) >= 5


def test_a_pass_that_trained_counts_though_it_was_left_early(wrap):
    loader = wrap(sampler := new_sampler())
    for epoch in range(3):
        for _, rows in zip(range(2), loader, strict=False):
            sampler.weights(rows)
        assert sampler.epoch == epoch


@pytest.mark.parametrize("workers", [0, 1])
def test_a_state_does_not_pass_over_batches_that_were_only_fetched(wrap, workers):
    sampler, resumed, firsts = new_sampler(), new_sampler(), []
    for _ in wrap(sampler, num_workers=workers):
        resumed.load_state_dict(sampler.state_dict())
        firsts.append(list(resumed))
    assert firsts == [*[EPOCHS[0]] * 3, EPOCHS[1]]


def test_a_look_at_one_batch_costs_no_epoch(wrap):
    loader = wrap(new_sampler())
    for epoch in range(3):
        iter(loader)
        assert next(iter(loader)).tolist() == EPOCHS[epoch][:5]
        assert rows_of(loader) == EPOCHS[epoch]


@pytest.mark.parametrize("wraps_first", [False, True])
def test_a_loaders_count_does_not_take_the_sampler_back(wrap, wraps_first):
    source = new_sampler()
    epochs(source, [3])
    for loads in (False, True):
        sampler = new_sampler()
        loader = wrap(sampler) if wraps_first else None
        sampler.load_state_dict(source.state_dict()) if loads else sampler.set_epoch(3)
        loader = loader or wrap(sampler)
        is_owned = not (loads or wrap.counts)
        assert [rows_of(loader), rows_of(loader)] == [EPOCHS[3], EPOCHS[3 if is_owned else 4]]


def test_whoever_sets_the_epoch_before_each_pass_decides_it(wrap):
    loader = wrap(sampler := new_sampler())
    for epoch in (4, 4, 0, 2):
        sampler.set_epoch(epoch)
        assert rows_of(loader) == EPOCHS[epoch]


def test_a_state_resumes_after_a_finished_pass_and_repeats_an_unfinished_one(wrap):
    loader = wrap(sampler := new_sampler())
    rows_of(loader)
    states = [through_a_file(sampler.state_dict())]
    next(iter(loader))
    states.append(through_a_file(sampler.state_dict()))
    for saved in states:
        sampler.load_state_dict(saved)
        assert [rows_of(loader), rows_of(loader)] == EPOCHS[1:3]


def test_a_subset_serves_its_epochs_in_new_orders():
    sampler = new_sampler(every=2)
    assert [list(sampler) for _ in range(4)] == epochs(new_sampler(every=2), range(4))


@pytest.mark.parametrize(("drop_last", "sizes"), [(False, [8, 8, 4]), (True, [8, 8])])
def test_batches(drop_last, sizes):
    batches = new_sampler().batches(8, drop_last)
    assert [len(batch) for batch in batches] == sizes
    copy = pickle.loads(pickle.dumps(batches))
    assert (len(copy), next(iter(copy))) == (len(sizes), EPOCHS[1][:8])
    batches.set_epoch(4)
    copy.load_state_dict(batches.state_dict())
    assert next(iter(copy)) == EPOCHS[4][:8]
    with pytest.raises(ValueError, match="batch_size"):
        new_sampler().batches(0)


def test_a_subclass_with_its_own_iterator_gives_batches():
    class Subclass(CoresetSampler):
        def __iter__(self):
            yield from super().__iter__()

    batches = Subclass(HyperbolicStratifiedSample(size=20, c=1.0), X).batches(20)
    assert [*batches, *batches] == EPOCHS[:2]
