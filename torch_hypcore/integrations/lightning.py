"""`CoresetSampler` under Lightning."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

from torch.utils.data import DistributedSampler

from .._util.errors import Message, warn
from ..training.sampler import CoresetSampler

# Lightning is published under two names, and a Trainer takes only the callbacks of its own.
if not TYPE_CHECKING and "pytorch_lightning" in sys.modules and "lightning" not in sys.modules:
    from pytorch_lightning import Callback, LightningModule, Trainer
else:
    try:
        from lightning.pytorch import Callback, LightningModule, Trainer
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"{error}; pip install lightning", name=error.name) from error

__all__ = ["CoresetCallback"]


class CoresetCallback(Callback):
    """Puts the sampler in Lightning's checkpoints, so that a resumed run sees the same rows.

    A checkpoint then holds the subset [m] and the records of all ranks. Several samplers take one
    callback each, in the same order in every run.

    >>> from torch_hypcore import HyperbolicStratifiedSample
    >>> sampler = CoresetSampler(HyperbolicStratifiedSample(ratio=0.2, c=1.0), n=1000)
    >>> CoresetCallback(sampler).state_dict()["epoch"]
    0
    """

    def __init__(self, sampler: CoresetSampler) -> None:
        if not isinstance(sampler, CoresetSampler):
            raise TypeError(f"sampler is a {type(sampler).__name__}; pass the CoresetSampler")
        self.sampler = sampler
        # A Trainer wants distinct keys before it tells a callback which others it has.
        self._suffix = f"@{id(self)}"

    @property
    def state_key(self) -> str:
        return super().state_key + self._suffix

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        place = [one for one in trainer.callbacks if type(one) is type(self)].index(self)
        self._suffix = f"[{place}]" if place else ""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loader = trainer.train_dataloader
        is_rebuilt = type(getattr(loader, "sampler", None)) is DistributedSampler
        if is_rebuilt and loader.batch_sampler is None and self.sampler._planned_steps is None:
            raise ValueError(
                "Lightning has dropped the BatchSampler, and with it the CoresetSampler; pass the "
                "loader batch_sampler=sampler.batches(batch_size)"
            )

    def state_dict(self) -> dict[str, Any]:
        # Every rank makes the checkpoint, and only the first one writes it.
        self.sampler.merge_records()
        return self.sampler.state_dict()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # Under ddp_spawn the main process can save, though only the spawned ones were set up.
        state = checkpoint["callbacks"].pop(self.state_key)
        self.setup(trainer, pl_module, "fit")
        checkpoint["callbacks"][self.state_key] = state

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn != "fit":
            return
        if (state := checkpoint["callbacks"].get(self.state_key)) is not None:
            self.sampler.load_state_dict(state)
        else:
            self.sampler._clock.has_past = True  # lets it resume, since it is saved from now on
            warn(Message("the checkpoint holds no CoresetSampler, which goes on without records"))
