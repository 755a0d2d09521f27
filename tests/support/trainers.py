"""One small run under each trainer, written as its users write it.

A run notes the rows that its model is fed. It saves after each step in `stops`, or resumes from the
step `start`. What it records depends on the row alone, so every run must draw the same subsets.
"""

from dataclasses import dataclass

import lightning
import torch
import torch.distributed as dist
import transformers
from accelerate import Accelerator, DataLoaderConfiguration
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import BatchSampler, DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.support.points import cloud
from tests.support.sampling import through_a_file
from tests.support.two_ranks import forget_accelerate
from torch_hypcore import CoresetSampler, HyperbolicStratifiedSample
from torch_hypcore.integrations.lightning import CoresetCallback
from torch_hypcore.integrations.transformers import CoresetTrainer

ROWS, SIZE, EPOCHS = 100, 48, 3
SIDES = torch.arange(ROWS) % 2
X = cloud(ROWS, 3) / 5 + (SIDES[:, None] - 0.5) / 2
SCORES = X[:, 0].square()
LABELS = SIDES ^ (torch.arange(ROWS) % 9 == 0)
LABELLED = {"labels": LABELS, "drop_mislabeled": True, "balance": LABELS, "target": 1 + SCORES}
MODULE = HyperbolicStratifiedSample(size=SIZE, c=1.0)

FORMS = {
    "sampler": lambda s, size: {"sampler": s, "batch_size": size},
    "batches": lambda s, size: {"batch_sampler": s.batches(size)},
    "batches as sampler": lambda s, size: {"sampler": s.batches(size), "batch_size": None},
    "wrapper": lambda s, size: {"batch_sampler": BatchSampler(s, size, False)},
    "wrapper as sampler": lambda s, size: {
        "sampler": BatchSampler(s, size, False),
        "batch_size": None,
    },
}


@dataclass
class Run:
    trainer: str
    resumes: tuple[float, ...] = ()  # after so many epochs
    form: str = "sampler"
    records: bool = True  # or else the embeddings and scores are fixed
    saves_sampler: bool = True
    sets_epoch: bool = False
    stateful: bool = False
    workers: int = 0
    shard: bool | None = None
    options: dict | None = None  # the trainer's

    def __str__(self):
        plain = vars(Run(self.trainer))
        changed = (f"{key}={value}" for key, value in vars(self).items() if value != plain[key])
        return " ".join([self.trainer, *changed])

    def steps_in(self, epochs, ranks):
        # A worker fetches two batches ahead: on two ranks to the end of the epoch, and on one not.
        return round(epochs * (8 if self.workers and ranks == 1 else 4))

    def batch_size(self):
        return SIZE // ranks() // self.steps_in(1, ranks())

    def new_sampler(self):
        source = {"n": ROWS, **LABELLED} if self.records else {"embeddings": X, "scores": SCORES}
        return CoresetSampler(MODULE, **source, shard=self.shard)

    def subsets(self):
        """Of each epoch, as one process draws them that says what it does."""
        sampler = self.new_sampler()
        for epoch in range(EPOCHS):
            sampler.set_epoch(epoch)
            yield sorted(sampler.indices.tolist())
            self.record(sampler, sampler.indices)
        assert len(sampler.dropped) or not self.records

    def record(self, sampler, rows):
        if self.records:
            sampler.record(rows, scores=SCORES[rows], embeddings=X[rows])

    def train(self, folder, start=0):
        """The batches that this rank's model was fed."""
        model = Model(self, folder, start)
        try:
            TRAINERS[self.trainer](model, self)
        finally:
            forget_accelerate()
        return model.fed


def ranks():
    return dist.get_world_size() if dist.is_initialized() else 1


class CheckpointAt(ModelCheckpoint):
    """Writes only the checkpoints of some steps."""

    def __init__(self, steps, folder, **timing):
        super().__init__(folder, "{step}", save_top_k=-1, **timing)
        self.steps = steps

    def _save_checkpoint(self, trainer, path):
        if trainer.global_step in self.steps:
            super()._save_checkpoint(trainer, path)


class Model(lightning.LightningModule):
    def __init__(self, run, folder, start):
        super().__init__()
        self.run, self.folder, self.start, self.fed = run, folder, start, []
        self.weight, self.sampler = nn.Parameter(torch.ones(())), run.new_sampler()
        self.first_epoch, self.skipped = divmod(start, run.steps_in(1, ranks()))
        self.stops = [] if start else [run.steps_in(epochs, ranks()) for epochs in run.resumes]

    def forward(self, rows, labels=None):
        self.fed.append(rows.tolist())
        self.run.record(self.sampler, rows)
        return (self.sampler.weights(rows) * self.weight).mean()

    def training_step(self, batch):
        return self(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def loader(self, kind=None):
        kind = kind or (StatefulDataLoader if self.run.stateful else DataLoader)
        form = FORMS[self.run.form](self.sampler, self.run.batch_size())
        return kind(torch.arange(ROWS), num_workers=self.run.workers, **form)

    def loop(self, step, batches, set_epoch, save):
        for epoch in range(self.first_epoch, EPOCHS):
            if self.run.sets_epoch:
                set_epoch(epoch)
            for number, rows in enumerate(batches(epoch), 1):
                step(rows)
                if number < self.run.steps_in(1, ranks()):
                    self.save_if_due(save)
            self.save_if_due(save)

    def save_if_due(self, save):
        if len(self.fed) in self.stops:
            self.sampler.merge_records()
            save(len(self.fed))


SAVED = {}


def by_hand(model, step, loader, saved):
    """`saved` is the loader or the sampler, whichever's state is kept."""
    if model.start:
        saved.load_state_dict(SAVED[model.folder, model.start])

    def save(steps):
        SAVED[model.folder, steps] = through_a_file(saved.state_dict())

    model.loop(step, lambda _: loader, model.sampler.set_epoch, save)


def in_a_loop(model, run):
    net, loader = model, model.loader()
    if ranks() > 1:
        net = nn.parallel.DistributedDataParallel(model)
    saved = loader if run.stateful else model.sampler
    by_hand(model, lambda rows: net(rows).backward(), loader, saved)


def in_fabric(model, run):
    fabric = lightning.Fabric(accelerator="cpu", devices=ranks())
    fabric.launch()
    net, loader = fabric.setup(model), fabric.setup_dataloaders(model.loader())
    saved = loader._dataloader if run.stateful else model.sampler
    by_hand(model, lambda rows: fabric.backward(net(rows)), loader, saved)


def in_accelerate(model, run):
    options = DataLoaderConfiguration(use_stateful_dataloader=run.stateful, **run.options or {})
    accelerator, loader = Accelerator(cpu=True, dataloader_config=options), model.loader(DataLoader)
    assert run.shard or len(loader) == SIZE // run.batch_size()  # for users' schedules
    net, loader = accelerator.prepare(model, loader)
    assert len(loader) == run.steps_in(1, ranks())
    if run.saves_sampler:
        accelerator.register_for_checkpointing(model.sampler)
    if model.start:
        accelerator.load_state(model.folder / str(model.start))

    def batches(epoch):
        skips = model.start and epoch == model.first_epoch and not run.stateful
        return accelerator.skip_first_batches(loader, model.skipped) if skips else loader

    def save(steps):
        accelerator.save_state(model.folder / str(steps))
        accelerator.wait_for_everyone()

    model.loop(lambda rows: accelerator.backward(net(rows)), batches, loader.set_epoch, save)


def in_lightning(model, run):
    options = {"max_epochs": EPOCHS, **(run.options or {})}
    callbacks = [CoresetCallback(model.sampler)] if run.saves_sampler else []
    if options.pop("plans_steps", False):
        configure = model.configure_optimizers
        model.configure_optimizers = lambda: (
            model.trainer.estimated_stepping_batches and configure()
        )
    if model.stops:
        at_ends = all(epochs % 1 == 0 for epochs in run.resumes)
        when = {"save_on_train_epoch_end": True} if at_ends else {"every_n_train_steps": 1}
        callbacks.append(CheckpointAt(model.stops, model.folder, **when))
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=ranks(),
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=bool(model.stops),
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    checkpoint = model.folder / f"step={model.start}.ckpt" if model.start else None
    trainer.fit(model, model.loader(), ckpt_path=checkpoint, weights_only=True)


def in_transformers(model, run):
    class OwnTrainer(transformers.Trainer):
        def _get_train_sampler(self, *_):
            return model.sampler

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = nn.Linear(1, 2)

        def forward(self, rows, labels):
            model(rows)
            logits = self.head(rows[:, None] / ROWS)
            return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}

    class Unrecorded(CoresetTrainer):
        def row_scores(self, *_):
            return None  # the model records its own

    class Saver(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_save = state.global_step in model.stops

    arguments = transformers.TrainingArguments(
        str(model.folder),
        use_cpu=True,
        num_train_epochs=EPOCHS,
        per_device_train_batch_size=run.batch_size(),
        dataloader_num_workers=run.workers,
        save_strategy="no",
        disable_tqdm=True,
        **run.options or {},
    )
    data = [{"rows": row, "labels": row % 2} for row in range(ROWS)]
    shared = {"args": arguments, "train_dataset": data, "callbacks": [Saver()]}
    if run.saves_sampler:
        trainer = Unrecorded(Net(), **shared, sampler=model.sampler)
    else:
        trainer = OwnTrainer(Net(), **shared)
    trainer.train(str(model.folder / f"checkpoint-{model.start}") if model.start else None)
    trainer.accelerator.wait_for_everyone()


TRAINERS = {
    "loop": in_a_loop,
    "fabric": in_fabric,
    "accelerate": in_accelerate,
    "lightning": in_lightning,
    "transformers": in_transformers,
}
