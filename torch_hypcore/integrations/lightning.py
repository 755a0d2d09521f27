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

    A checkpoint then holds the subset [m] and the records of all ranks.

    >>> from torch_hypcore import HyperbolicStratifiedSample
    >>> sampler = CoresetSampler(HyperbolicStratifiedSample(ratio=0.2, c=1.0), n=1000)
    >>> CoresetCallback(sampler).state_dict()["epoch"]
    0
    """

    def __init__(self, sampler: CoresetSampler) -> None:
        if not isinstance(sampler, CoresetSampler):
            raise TypeError(f"sampler is a {type(sampler).__name__}; pass the CoresetSampler")
        self.sampler = sampler

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loader = trainer.train_dataloader
        is_rebuilt = type(getattr(loader, "sampler", None)) is DistributedSampler
        if is_rebuilt and loader.batch_sampler is None and not self.sampler._is_planned_for():
            raise ValueError(
                "Lightning has dropped the BatchSampler, and with it the CoresetSampler; pass the "
                "loader batch_sampler=sampler.batches(batch_size)"
            )

    def state_dict(self) -> dict[str, Any]:
        # Every rank makes the checkpoint, and only the first one writes it.
        self.sampler.merge_records()
        return self.sampler.state_dict()

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn != "fit":
            return
        if (state := checkpoint["callbacks"].get(self.state_key)) is not None:
            self.sampler.load_state_dict(state)
        else:
            self.sampler._adopt()
            warn(Message("the checkpoint holds no CoresetSampler, which goes on without records"))
