"""Under every trainer, on one rank or two, fresh or resumed, the model gets each epoch's rows."""

import functools

import pytest
from accelerate import Accelerator, DataLoaderConfiguration
from torch.utils.data import DataLoader

from tests.support import two_ranks
from tests.support.trainers import EPOCHS, ROWS, SIZE, Run

END, MIDDLE, BOTH = (2,), (1.5,), (1.5, 1.75, 2)
UNSAVED = {"records": False, "saves_sampler": False}

RUNS = [
    Run("loop", END),
    Run("loop", END, workers=1, form="wrapper"),
    Run("loop", END, sets_epoch=True),
    Run("loop", BOTH, stateful=True),
    Run("loop", BOTH, stateful=True, workers=1, form="batches"),
    Run("loop", BOTH, stateful=True, sets_epoch=True, form="batches as sampler"),
    Run("fabric", END),
    Run("fabric", END, sets_epoch=True, form="batches"),
    Run("fabric", END, form="wrapper as sampler"),
    Run("fabric", BOTH, stateful=True),
    Run("fabric", BOTH, stateful=True, sets_epoch=True, form="batches as sampler"),
    Run("accelerate", BOTH),
    Run("accelerate", BOTH, workers=1, form="batches"),
    Run("accelerate", BOTH, sets_epoch=True, shard=False),
    Run("accelerate", BOTH, sets_epoch=True, **UNSAVED),
    Run("accelerate", BOTH, stateful=True),
    Run("accelerate", BOTH, stateful=True, form="batches"),
    Run("accelerate", BOTH, stateful=True, workers=1, sets_epoch=True),
    Run("accelerate", options={"dispatch_batches": True}),
    Run("accelerate", END, sets_epoch=True, options={"dispatch_batches": True}),
    Run("lightning", END),
    Run("lightning", BOTH, workers=1),
    Run("lightning", BOTH, stateful=True, form="batches"),
    Run("lightning", END, stateful=True, workers=1, form="batches as sampler"),
    Run("lightning", END, workers=1, form="wrapper as sampler"),
    Run("lightning", END, form="wrapper as sampler", **UNSAVED),
    Run("lightning", BOTH, **UNSAVED),
    Run("lightning", END, workers=1, options={"plans_steps": True}, **UNSAVED),
    Run("lightning", MIDDLE, stateful=True, options={"plans_steps": True}),
    Run("lightning", END, workers=1, options={"reload_dataloaders_every_n_epochs": 1}),
    Run("lightning", BOTH, options={"max_steps": 1000}),
    Run("transformers", BOTH),
    Run("transformers", MIDDLE, workers=1),
    Run("transformers", BOTH, **UNSAVED),
]

# What cannot be right, the fewest ranks on which that is so, and words of the error.
REFUSED = [
    (Run("loop", stateful=True, form="wrapper"), 1, "pass sampler.batches"),
    (Run("accelerate", shard=True), 2, "leave out shard=True"),
    (Run("accelerate", END, stateful=True, **UNSAVED), 1, "register_for_checkpointing"),
    (Run("accelerate", MIDDLE, sets_epoch=True, saves_sampler=False), 1, "register_for_check"),
    (Run("lightning", form="wrapper"), 2, "batch_sampler=sampler.batches"),
    (Run("lightning", form="wrapper as sampler", shard=True), 2, "leave out shard=True"),
    (Run("lightning", MIDDLE, form="wrapper as sampler"), 2, "resumes in mid-epoch"),
    (Run("lightning", END, saves_sampler=False), 1, "CoresetCallback"),
    (Run("transformers", END, saves_sampler=False), 1, "CoresetTrainer"),
]


def batches_of(run, folder, ranks):
    """What one rank was fed from each start on."""
    starts = [0, *(run.steps_in(epochs, ranks) for epochs in run.resumes)]
    return {start: run.train(folder, start) for start in starts}


@functools.cache
def subsets_of(records, shard):
    return list(Run("loop", records=records, shard=shard).subsets())


def assert_fed_the_subsets(run, found):
    subsets, steps = subsets_of(run.records, run.shard), run.steps_in(1, len(found))
    assert len(set(map(tuple, subsets))) == EPOCHS
    for start in found[0]:
        runs = [rank[0][:start] + rank[start] for rank in found]
        fed = [
            sorted(row for one in runs for batch in one[first : first + steps] for row in batch)
            for first in range(0, len(runs[0]), steps)
        ]
        assert fed == subsets, f"from step {start}"
        if run.form != "wrapper as sampler":  # whose batches Lightning shuffles itself
            assert runs == [rank[0] for rank in found], f"from step {start}"


@pytest.mark.parametrize("run", RUNS, ids=str)
def test_on_one_rank(run, tmp_path):
    assert_fed_the_subsets(run, [batches_of(run, tmp_path, 1)])


@pytest.mark.parametrize(("run", "ranks", "words"), REFUSED, ids=str)
def test_on_one_rank_a_run_is_right_or_refused(run, ranks, words, tmp_path):
    if ranks > 1:
        assert_fed_the_subsets(run, [batches_of(run, tmp_path, 1)])
    else:
        with pytest.raises(ValueError, match=words):
            batches_of(run, tmp_path, 1)


def on_each_rank(folder):
    rank = two_ranks.join(folder)
    found = [batches_of(run, folder / str(number), 2) for number, run in enumerate(RUNS)]
    for number, (run, _, words) in enumerate(REFUSED):
        with pytest.raises(ValueError, match=words):
            batches_of(run, folder / f"refused{number}", 2)
    refuse_an_epoch_on_the_first_rank_alone(rank)
    return found


def refuse_an_epoch_on_the_first_rank_alone(rank):
    options = DataLoaderConfiguration(dispatch_batches=True)
    accelerator = Accelerator(cpu=True, dataloader_config=options)
    loader = accelerator.prepare(DataLoader(range(ROWS), 6, sampler=Run("loop").new_sampler()))
    assert sum(map(len, loader)) == SIZE // 2
    if rank == 0:  # a loader that skips batches tells the other ranks' samplers nothing
        with pytest.raises(ValueError, match=r"call sampler\.set_epoch"):
            next(iter(accelerator.skip_first_batches(loader, 0)))


def test_on_two_ranks(tmp_path, subtests):
    for run, *found in zip(RUNS, *two_ranks.launch(on_each_rank, tmp_path), strict=True):
        with subtests.test(str(run)):
            assert_fed_the_subsets(run, found)
