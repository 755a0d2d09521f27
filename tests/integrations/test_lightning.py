"""What is particular to Lightning: when it saves, and that it reads the length once."""

import os
import runpy
import sys

import lightning
import pytest
import torch
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.support import fresh, sampling, two_ranks
from tests.support.sampling import BATCH_SIZE, DATA, ROWS, sampler_warnings
from tests.support.trainers import CheckpointAt
from torch_hypcore import CoresetSampler, HyperbolicStratifiedSample
from torch_hypcore.integrations.lightning import CoresetCallback

EPOCHS, STEPS = 3, 4  # of each epoch, on two ranks
SAMPLERS = {"records": lambda net: sampling.judging_sampler(), "model": sampling.model_sampler}
# The sampler, the loader, its workers, when checkpoints are saved, and the steps to resume from.
RUNS = [
    ("model", DataLoader, 1, "epoch", [4]),
    ("model", DataLoader, 0, "validation", [4, 8]),
    ("records", StatefulDataLoader, 0, "validation", [8]),
    ("records", StatefulDataLoader, 1, "step", [1, 7, 8]),
    ("model", StatefulDataLoader, 0, "epoch", [4]),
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


def fit(module, loader=DataLoader, workers=0, *, when=None, saves=None, resume=None, **flags):
    """`saves` holds the steps to save at, and a folder."""
    callbacks = [CoresetCallback(module.sampler)] if flags.pop("callback", True) else []
    if saves is not None:
        timing = {"every_n_train_steps": 1} if when == "step" else {}
        timing["save_on_train_epoch_end"] = when == "epoch"
        callbacks.append(CheckpointAt(*saves, **timing))
    trainer = lightning.Trainer(
        accelerator="cpu",
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=saves is not None,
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
            found[number] = fit(
                Module(SAMPLERS[name]), loader, workers, saves=(stops, saved), **options
            )
            for stop in stops:
                resume = saved / f"step={stop}.ckpt"
                found[number, stop] = fit(
                    Module(SAMPLERS[name]), loader, workers, resume=resume, **options
                )
        found["no callback"] = fit(Module(SAMPLERS["model"]), devices=2, callback=False)
        share = {"rank": int(os.environ["RANK"]), "num_replicas": 2}
        found["own share"] = fit(Module(lambda net: sampling.judging_sampler(**share)), devices=2)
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
        assert rank[3] == rank["own share"]  # saving changes nothing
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
    make, checkpoint = SAMPLERS["model"], tmp_path / "step=8.ckpt"
    fit(Module(make), when="epoch", saves=([8], tmp_path), max_epochs=1, callback=False)
    with pytest.raises(ValueError, match="CoresetCallback"):
        fit(Module(make), resume=checkpoint, callback=False)
    with sampler_warnings() as texts:
        rows = sampling.rows_by_epoch(fit(Module(make), resume=checkpoint, max_epochs=2))
    assert (len(texts), list(rows), len(set(rows[1]))) == (1, [1], sampling.SIZE)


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

    whole = run(when="step", saves=([6], tmp_path))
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


class Pair(Module):
    """Trains on the rows of two samplers side by side."""

    def __init__(self):
        super().__init__(SAMPLERS["records"])
        self.samplers = [self.sampler, sampling.recording_sampler(seed=1)]

    def train_dataloader(self):
        return [DataLoader(DATA, 20, sampler=sampler) for sampler in self.samplers]

    def training_step(self, batches):
        pairs = zip(self.samplers, batches, strict=True)
        return sum(self.trace.loss(self.current_epoch, one, self.net, b) for one, b in pairs)

    def new_trainer(self, **flags):
        callbacks = list(map(CoresetCallback, self.samplers))
        return lightning.Trainer(accelerator="cpu", barebones=True, callbacks=callbacks, **flags)


def test_each_of_two_samplers_resumes_from_its_own_state(tmp_path):
    whole, first, rest = Pair(), Pair(), Pair()
    whole.new_trainer(max_epochs=2).fit(whole)
    (trainer := first.new_trainer(max_epochs=1)).fit(first)
    trainer.save_checkpoint(tmp_path / "first.ckpt")
    rest.new_trainer(max_epochs=2).fit(rest, ckpt_path=tmp_path / "first.ckpt", weights_only=True)
    assert first.trace.steps + rest.trace.steps == whole.trace.steps


def test_a_process_that_did_not_train_saves_under_the_same_keys(tmp_path):
    trainer = (module := Pair()).new_trainer()
    trainer.strategy.connect(module)  # as the main process is left under ddp_spawn
    trainer.save_checkpoint(tmp_path / "saved.ckpt")
    saved = torch.load(tmp_path / "saved.ckpt", weights_only=True)["callbacks"]
    assert (saved["CoresetCallback"]["seed"], saved["CoresetCallback[1]"]["seed"]) == (0, 1)


def test_the_callback_takes_only_the_sampler():
    with pytest.raises(TypeError, match="is a DataLoader; pass the CoresetSampler"):
        CoresetCallback(DataLoader(DATA))


def test_the_package_imports_no_trainer():
    code = "import sys, torch_hypcore.integrations; print(*sys.modules)"
    modules = fresh.run(code).split()
    libraries = {"lightning", "pytorch_lightning", "transformers", "accelerate", "torchdata"}
    assert libraries.isdisjoint(modules)


def imported_anew(name, monkeypatch):
    monkeypatch.delitem(sys.modules, path := f"torch_hypcore.integrations.{name}", raising=False)
    return runpy.run_module(path)


@pytest.mark.parametrize(
    ("library", "cure"),
    [("lightning.pytorch", "lightning"), ("transformers", "transformers accelerate")],
)
def test_a_missing_library_is_named(library, cure, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ModuleNotFoundError, match=f"; pip install {cure}$"):
        imported_anew(library.split(".")[0], monkeypatch)


def test_lightnings_other_name_serves(monkeypatch):
    import pytorch_lightning

    monkeypatch.delitem(sys.modules, "lightning")
    callback = imported_anew("lightning", monkeypatch)["CoresetCallback"]
    assert issubclass(callback, pytorch_lightning.Callback)
