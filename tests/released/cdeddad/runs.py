"""Three ways to train with that release. Each gives the rows that its model was fed.

With `resume` a run goes on from the checkpoint in `folder`, and otherwise it saves one there, after
one and a half epochs.
"""

import lightning
import torch
import transformers
from lightning.pytorch.callbacks import ModelCheckpoint
from torchdata.stateful_dataloader import StatefulDataLoader

import torch_hypcore as th
from torch_hypcore.integrations.lightning import CoresetCallback
from torch_hypcore.integrations.transformers import CoresetTrainer

ROWS, SIZE, BATCH_SIZE, EPOCHS, SAVED_STEP = 60, 20, 5, 3, 6


class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.x, self.fed = th.datasets.hierarchy(ROWS, dim=3).points, []
        self.weight = torch.nn.Parameter(torch.ones(()))
        self.sampler = th.CoresetSampler(th.HyperbolicStratifiedSample(size=SIZE, c=1.0), n=ROWS)

    def training_step(self, rows):
        self.fed += rows.tolist()
        self.sampler.record(rows, scores=self.x[rows, 0].abs(), embeddings=self.x[rows])
        return (self.sampler.weights(rows) * self.weight).mean()

    def forward(self, rows, labels):
        self.fed += rows.tolist()
        logits = self.weight * self.x[rows].float()
        loss = torch.nn.functional.cross_entropy(logits, labels)
        return {"loss": loss, "logits": logits, "embeddings": self.x[rows]}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def train_dataloader(self):
        return StatefulDataLoader(range(ROWS), BATCH_SIZE, sampler=self.sampler)


def in_a_loop(folder, resume):
    model = Model()
    loader = model.train_dataloader()
    if resume:
        loader.load_state_dict(torch.load(folder / "loader.pt", weights_only=True))
    for epoch in range(int(resume), EPOCHS):
        model.sampler.set_epoch(epoch)
        for rows in loader:
            model.training_step(rows)
            if not resume and len(model.fed) == SAVED_STEP * BATCH_SIZE:
                torch.save(loader.state_dict(), folder / "loader.pt")
    return model.fed


def under_lightning(folder, resume):
    model = Model()
    saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=SAVED_STEP)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    callbacks = [CoresetCallback(model.sampler), saver]
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=EPOCHS, callbacks=callbacks, **quiet)
    trainer.fit(model, ckpt_path=folder / f"step={SAVED_STEP}.ckpt" if resume else None)
    return model.fed


def under_transformers(folder, resume):
    model, data = Model(), [{"rows": row, "labels": row % 3} for row in range(ROWS)]
    arguments = transformers.TrainingArguments(
        str(folder),
        num_train_epochs=EPOCHS,
        per_device_train_batch_size=BATCH_SIZE,
        save_steps=SAVED_STEP,
        use_cpu=True,
        report_to="none",
    )
    trainer = CoresetTrainer(model, arguments, train_dataset=data, sampler=model.sampler)
    trainer.train(str(folder / f"checkpoint-{SAVED_STEP}") if resume else None)
    return model.fed


RUNS = [in_a_loop, under_lightning, under_transformers]
