"""What is particular to Lightning: when it saves, and that it reads the length once."""

import os
import subprocess
import sys

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.support import sampling, two_ranks
from tests.support.sampling import BATCH_SIZE, DATA, ROWS, sampler_warnings
from torch_hypcore import CoresetSampler, HyperbolicStratifiedSample
from torch_hypcore.integrations.lightning import CoresetCallback

EPOCHS, STEPS = 5, 4  # of each epoch, on two ranks
SAMPLERS = {"records": lambda net: sampling.recording_sampler(), "model": sampling.model_sampler}
# The sampler, the loader, its workers, when checkpoints are saved, and the steps to resume from.
RUNS = [
    ("records", DataLoader, 0, "epoch", []),
    ("model", DataLoader, 1, "epoch", [16]),
    ("model", DataLoader, 0, "validation", [12, 16]),
    ("records", StatefulDataLoader, 0, "validation", [8]),
    ("records", StatefulDataLoader, 1, "step", [1, 11, 12]),
    ("model", StatefulDataLoader, 0, "epoch", [16]),
]


class Module(lightning.LightningModule):
    def __init__(self, make_sampler):
        super().__init__()
        self.net, self.trace = sampling.Net(), sampling.Trace()
        self.sampler = make_sampler(self.net)

    def training_step(self, batch):
        return self.trace.loss(self.current_epoch, self.sampler, self.net, batch)

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1.0)


def fit(module, loader=DataLoader, workers=0, *, when=None, folder=None, resume=None, **flags):
    callbacks = [CoresetCallback(module.sampler)] if flags.pop("callback", True) else []
    if folder is not None:
        timing = {"every_n_train_steps": 1} if when == "step" else {}
        timing["save_on_train_epoch_end"] = when == "epoch"
        callbacks.append(ModelCheckpoint(folder, "{step}", save_top_k=-1, **timing))
    trainer = lightning.Trainer(
        accelerator="cpu",
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=folder is not None,
        enable_progress_bar=False,
        enable_model_summary=False,
        **{"max_epochs": EPOCHS, **flags},
    )
    trainer.fit(
        module,
        loader(DATA, BATCH_SIZE, sampler=module.sampler, num_workers=workers),
        DataLoader(range(2)) if when == "validation" else None,
        ckpt_path=resume,
        weights_only=True,
    )
    return module.trace.steps


def on_each_rank(folder):
    two_ranks.join(folder)
    found = {}
    with sampler_warnings() as found["warnings"]:
        for number, (name, loader, workers, when, stops) in enumerate(RUNS):
            saved, options = folder / str(number), {"when": when, "devices": 2}
            found[number] = fit(Module(SAMPLERS[name]), loader, workers, folder=saved, **options)
            for stop in stops:
                resume = saved / f"step={stop}.ckpt"
                found[number, stop] = fit(
                    Module(SAMPLERS[name]), loader, workers, resume=resume, **options
                )
        found["no callback"] = fit(Module(SAMPLERS["model"]), devices=2, callback=False)
        share = {"rank": int(os.environ["RANK"]), "num_replicas": 2}
        found["own share"] = fit(Module(lambda net: sampling.recording_sampler(**share)), devices=2)
        unshared = Module(lambda net: sampling.recording_sampler(shard=False))
        found["unshared"] = fit(unshared, devices=2, max_epochs=1)
    return found


def test_two_ranks_train_on_the_subset_and_resume_with_the_same_rows(tmp_path):
    ranks = two_ranks.launch(on_each_rank, tmp_path)
    for name in [*range(len(RUNS)), "no callback", "own share"]:
        sampling.assert_trained_on_the_subsets([rank[name] for rank in ranks], EPOCHS)
    for rank in ranks:
        for number, run in enumerate(RUNS):
            assert len(rank[number]) == EPOCHS * STEPS
            for stop in run[-1]:
                assert rank[number, stop] == rank[number][stop:], (run, stop)
        assert rank[0] == rank[4] == rank["own share"]  # saving changes nothing
        assert rank["warnings"] == []
        sampling.assert_trained_on_the_subsets([rank["unshared"]], 1)


@pytest.mark.parametrize("sizes", [[7, 20], [20, 7]], ids=["grows", "shrinks"])
def test_a_subset_whose_size_changes_needs_a_length_or_a_reload(sizes):
    def counts(flags, **keywords):
        sampler = sampling.growing_sampler(sizes, **keywords)
        steps = fit(Module(lambda net: sampler), max_epochs=2, callback=False, **flags)
        return [(len(rows), len(set(rows))) for rows in sampling.rows_by_epoch(steps).values()]

    with pytest.raises(ValueError, match="pass length=20 or more"):
        counts({})
    assert counts({}, length=20) == [(20, size) for size in sizes]
    assert counts({"reload_dataloaders_every_n_epochs": 1}) == [(size, size) for size in sizes]


def test_a_subset_that_serves_several_epochs_needs_the_callback_to_resume(tmp_path):
    make, checkpoint = SAMPLERS["model"], tmp_path / "step=32.ckpt"
    fit(Module(make), when="epoch", folder=tmp_path, callback=False)
    with pytest.raises(ValueError, match="CoresetCallback"):
        fit(Module(make), resume=checkpoint, callback=False)
    with sampler_warnings() as texts:
        rows = sampling.rows_by_epoch(fit(Module(make), resume=checkpoint))
    assert (len(texts), list(rows), len(set(rows[4]))) == (1, [4], sampling.SIZE)


@pytest.mark.parametrize("n", [ROWS // 2, 2 * ROWS])
def test_a_sampler_for_other_data_is_refused(n):
    sampler = CoresetSampler(HyperbolicStratifiedSample(size=8, c=1.0), n=n)
    with pytest.raises(ValueError, match=f"{n} rows, but the data set has {ROWS}"):
        fit(Module(lambda net: sampler), workers=1)


def test_a_subclass_resumes_in_mid_epoch(tmp_path):
    class Subclass(CoresetSampler):
        def __iter__(self):
            yield from super().__iter__()

    def run(**options):
        sampler = Subclass(HyperbolicStratifiedSample(size=20, c=1.0), n=ROWS)
        return fit(Module(lambda net: sampler), max_epochs=2, **options)

    whole = run(when="step", folder=tmp_path)
    assert run(resume=tmp_path / "step=6.ckpt") == whole[6:]


def test_batches_survive_being_made_in_a_hook_and_rebuilt():
    class Hooked(Module):
        def train_dataloader(self):
            return DataLoader(DATA, batch_sampler=self.sampler.batches(BATCH_SIZE))

        def predict_dataloader(self):
            return self.train_dataloader()

        def predict_step(self, batch):
            return batch[0]

    module = Hooked(SAMPLERS["records"])
    # As on several ranks, Lightning makes the batch sampler anew to predict.
    found = lightning.Trainer(accelerator="cpu", barebones=True).predict(module)
    assert torch.cat(found).tolist() == list(module.sampler)


def test_a_new_trainer_starts_a_used_sampler_at_epoch_0():
    module = Module(SAMPLERS["records"])
    fit(module, max_epochs=2)
    module.trace = sampling.Trace()
    steps = fit(module, StatefulDataLoader, max_epochs=2)
    sampling.assert_trained_on_the_subsets([steps], 2)


def test_the_callback_takes_only_the_sampler():
    with pytest.raises(TypeError, match="is a DataLoader; pass the CoresetSampler"):
        CoresetCallback(DataLoader(DATA))


def test_the_libraries_are_optional_and_lightnings_other_name_serves():
    code = """
import importlib, sys, torch_hypcore.integrations
libraries = ["lightning", "pytorch_lightning", "transformers", "accelerate", "torchdata"]
assert not sys.modules.keys() & set(libraries)
for name in ("lightning", "transformers"):
    sys.modules[name] = None
    try:
        importlib.import_module(f"torch_hypcore.integrations.{name}")
    except ModuleNotFoundError as error:
        print(str(error).rpartition("; ")[2])
    del sys.modules[name]
import pytorch_lightning
from torch_hypcore.integrations.lightning import CoresetCallback
assert issubclass(CoresetCallback, pytorch_lightning.Callback)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert printed == ["pip install lightning", "pip install transformers accelerate"]
