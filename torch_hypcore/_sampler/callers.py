"""What the loader and the trainer that call the sampler are doing, as the call stack shows it.

No trainer tells a sampler that it shares the rows out, that its `set_epoch` only counts passes, or
that it has resumed. This module alone knows their insides, and imports no trainer.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from types import FrameType
from typing import Any

from torch.utils.data.dataloader import _BaseDataLoaderIter

WHOLE = (0, 1)  # the first share of one

_TORCH_LOADERS = ("torch.utils.data.", "torchdata.")
# Their wrappers hand the sampler's rows on as they are. A user's own might renumber them.
_TRANSPARENT = (*_TORCH_LOADERS, "torch_hypcore.", "accelerate.", "fabric.")
# What runs within these is not the training loader, though a trainer is further up.
_ASIDE = ("pytorch.trainer.call", "pytorch.loops.evaluation_loop", "transformers.trainer_callback")


@dataclass
class Caller:
    # The loader.
    rows: int | None = None  # of its data set
    hides_state: bool = False  # it saves a state, from which a wrapper keeps the sampler's
    # The share.
    share: tuple[int, int] | None = None  # which of how many the trainer expects
    deals: str | None = None  # the trainer, if it shares out whatever it gets
    is_alone: bool = False  # the first rank loads for all
    # The epoch.
    epoch: int | None = None  # that the trainer is about to train
    count: int | None = None  # of the passes that the loader has made
    is_early: bool = False  # workers fetch ahead, for a pass that may be dropped
    early_loader: Any = None  # a StatefulDataLoader that holds such rows
    # Resuming.
    resumed: str | None = None  # how this trainer would have saved the sampler
    continues: bool = False  # the loader skips what was trained of the epoch
    trained_rows: int = 0  # of this rank's share, which the trainer counts and does not skip
    # The length.
    reads_length: bool = False  # once, for all epochs
    keeps_length: bool = False  # that it has read


def find_caller() -> Caller:
    caller, loader, is_transparent = Caller(), None, True
    for module, frame in _frames():
        if module in _ASIDE:
            break
        is_transparent &= module.startswith(_TRANSPARENT)
        if module.startswith(_TORCH_LOADERS):
            if isinstance(iterator := frame.f_locals.get("self"), _BaseDataLoaderIter):
                _read_loader(caller, iterator, is_transparent)
                loader = iterator if is_transparent else None
        elif module == "accelerate.data_loader":
            _read_accelerate(caller, frame.f_locals.get("self"), frame.f_code.co_name)
        elif module.startswith("fabric."):
            _read_fabric(caller, frame.f_locals.get("self"))
        elif module == "pytorch.loops.fit_loop":
            _read_lightning(caller, frame.f_locals["self"], frame.f_code.co_name, loader)
            break
        elif module == "transformers.trainer":
            _read_transformers(caller, frame)
    return caller


def expects_accelerate() -> bool:
    """Whether an Accelerator exists, under which a length is by convention that of all ranks."""
    state = sys.modules.get("accelerate.state")
    return state is not None and state.is_initialized()


def _frames() -> Iterator[tuple[str, FrameType]]:
    frame = inspect.currentframe()
    while frame is not None:
        # Lightning is published under two sets of names.
        module = str(frame.f_globals.get("__name__")).replace("pytorch_lightning.", "pytorch.")
        yield module.removeprefix("lightning.").removeprefix("lightning_"), frame
        frame = frame.f_back


def _read_loader(caller: Caller, iterator: Any, is_transparent: bool) -> None:
    if is_transparent and isinstance(iterator._dataset, Sized):
        caller.rows = len(iterator._dataset)
    parts = iterator._index_sampler, getattr(iterator, "_sampler_iter", None)
    caller.hides_state = _is_stateful(iterator) and not any(map(_is_stateful, parts))


def _is_stateful(value: Any) -> bool:
    return hasattr(value, "state_dict")


def _read_accelerate(caller: Caller, owner: Any, function: str) -> None:
    kind, attributes = type(owner).__name__, getattr(owner, "__dict__", {})
    caller.share = WHOLE
    if kind == "DataLoaderDispatcher" or attributes.get("num_processes", 1) > 1:
        caller.deals = "accelerate"
    if "base_dataloader" not in attributes:
        return
    loader = owner.base_dataloader
    caller.is_alone = kind == "DataLoaderDispatcher"
    if function == "__init__":
        caller.count, caller.is_early = 0, True
    elif function == "__iter__":
        caller.count = attributes.get("iteration", 0)
        saved = getattr(loader, "next_iter_state", None)
        skips = any(
            getattr(part, "skip_batches", 0) for part in (loader.sampler, loader.batch_sampler)
        )
        caller.continues = skips or bool(saved and not saved["_iterator_finished"])
        if skips or saved:
            caller.resumed = "call accelerator.register_for_checkpointing(sampler)"
        caller.hides_state = bool(saved) and not _is_stateful(loader._index_sampler)
        # It runs through a finished epoch, before it begins the next.
        caller.is_early = caller.hides_state and not caller.continues
        if getattr(loader, "_initial_iter_for_state_dict", False) and loader.num_workers:
            caller.early_loader = loader


def _read_fabric(caller: Caller, owner: Any) -> None:
    kind = type(owner).__name__
    if kind == "_DatasetSamplerWrapper":
        caller.share, caller.deals = WHOLE, "Lightning"
    elif kind == "_FabricDataLoader":
        caller.count = owner._num_iter_calls - 1


def _read_lightning(caller: Caller, loop: Any, function: str, loader: Any) -> None:
    trainer = loop.trainer
    if caller.share is None:
        share = trainer.distributed_sampler_kwargs or {}
        caller.share = share.get("rank", 0), share.get("num_replicas", 1)
    caller.reads_length, caller.keeps_length = function == "setup_data", True
    # `estimated_stepping_batches` starts the loader before Lightning has restored its loop.
    pending = trainer._checkpoint_connector._loaded_checkpoint.get("loops", {}).get("fit_loop")
    caller.epoch, batches = _place_of(
        pending["epoch_progress"] if pending else loop.epoch_progress.state_dict(),
        pending["epoch_loop.batch_progress"]
        if pending
        else loop.epoch_loop.batch_progress.state_dict(),
    )
    if trainer.ckpt_path is not None:
        caller.resumed = "pass the Trainer a CoresetCallback(sampler)"
        if loader is not None and not caller.deals and (pending or loop.is_resuming):
            caller.trained_rows = batches * getattr(loader._index_sampler, "batch_size", 1)


def _place_of(epochs: Mapping[str, Any], batches: Mapping[str, Any]) -> tuple[int, int]:
    """The epoch of Lightning's next batch, and the batches before it in that epoch."""
    epoch = epochs["current"]["processed"]
    if epochs["total"]["processed"] == epochs["total"]["started"]:
        return epoch, 0
    if batches["is_last_batch"] and batches["total"]["completed"] < batches["total"]["processed"]:
        return epoch + 1, 0  # saved in the last step
    return epoch, batches["current"]["processed"]


def _read_transformers(caller: Caller, frame: FrameType) -> None:
    function = frame.f_code.co_name
    caller.reads_length |= function == "set_initial_training_values"
    caller.keeps_length |= function == "get_batch_samples"
    if function == "_inner_training_loop" and frame.f_locals.get("resume_from_checkpoint"):
        caller.resumed = "use CoresetTrainer"
