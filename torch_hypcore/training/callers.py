"""What the loader and the trainer that call the sampler are doing, as the call stack shows it.

No trainer tells a sampler that it shares the rows out, that its `set_epoch` only counts passes, or
that it has resumed. This module alone knows their insides, and imports no trainer.
"""

from __future__ import annotations

import inspect
import sys
import weakref
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import dataclass
from types import FrameType
from typing import Any

from torch.utils.data.dataloader import DataLoader, _BaseDataLoaderIter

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
    batch_size: int | None = None  # if its batches are runs of the sampler's rows
    is_open: Callable[[], bool] = bool  # whether it still holds batches that it has fetched ahead
    saves_state: bool = False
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
    trained_batches: int = 0  # of the epoch, which the trainer counts and does not skip
    # The length.
    reads_length: bool = False  # once, for all epochs
    keeps_length: bool = False  # that it has read

    def check(self, shares: int, *, is_pass: bool) -> None:
        """Refuses what would lose or repeat rows of a sampler that makes so many `shares`."""
        if self.deals and shares > 1:
            raise ValueError(
                f"{self.deals} shares out rows that the sampler has already shared out, which "
                "would lose most of them; leave out shard=True, rank and num_replicas"
            )
        if is_pass and self.hides_state and self.share != WHOLE:
            raise ValueError(
                "a BatchSampler hides the sampler's state from the StatefulDataLoader, which would "
                "resume in the wrong epoch; pass sampler.batches(batch_size) in its place"
            )
        cannot_skip = self.deals or (is_pass and self.batch_size is None and not self.saves_state)
        if self.trained_batches and cannot_skip:
            raise ValueError(
                "Lightning resumes in mid-epoch, and a wrapper around the sampler would give rows "
                "again that were trained on; pass the loader the sampler, or "
                "sampler.batches(batch_size)"
            )


def find_caller(sampler: object) -> Caller:
    caller, is_transparent = Caller(), True
    for module, frame in _frames():
        if module in _ASIDE:
            break
        if is_transparent and not module.startswith(_TRANSPARENT):
            is_transparent = frame.f_code.co_name == "__iter__" and _owner(frame) is sampler
        if module.startswith(_TORCH_LOADERS):
            if isinstance(iterator := _owner(frame), _BaseDataLoaderIter):
                _read_loader(caller, iterator, is_transparent)
            elif isinstance(loader := _owner(frame), DataLoader) and is_transparent:
                caller.rows = len(loader.dataset) if isinstance(loader.dataset, Sized) else None
        elif module == "accelerate.data_loader":
            _read_accelerate(caller, _owner(frame), frame.f_code.co_name)
        elif module.startswith("fabric."):
            _read_fabric(caller, _owner(frame))
        elif module == "pytorch.loops.fit_loop":
            _read_lightning(caller, _owner(frame), frame.f_code.co_name)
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


def _owner(frame: FrameType) -> Any:
    return frame.f_locals.get("self")


def _read_loader(caller: Caller, iterator: Any, is_transparent: bool) -> None:
    if is_transparent and isinstance(iterator._dataset, Sized):
        caller.rows = len(iterator._dataset)
    if is_transparent and not caller.deals:
        caller.batch_size = getattr(iterator._index_sampler, "batch_size", 1)
        caller.is_open = _while_alive(iterator, lambda one: one._num_yielded < len(one))
    caller.saves_state = _is_stateful(iterator)
    parts = iterator._index_sampler, getattr(iterator, "_sampler_iter", None)
    caller.hides_state = caller.saves_state and not any(map(_is_stateful, parts))


def _while_alive(value: Any, holds: Callable[[Any], bool]) -> Callable[[], bool]:
    reference = weakref.ref(value)  # which does not keep a loader's workers running
    return lambda: (alive := reference()) is not None and holds(alive)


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
        caller.is_open = _while_alive(owner, lambda one: not one.end_of_dataloader)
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


def _read_lightning(caller: Caller, loop: Any, function: str) -> None:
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
        caller.trained_batches = batches if pending or loop.is_resuming else 0


def _place_of(epochs: Mapping[str, Any], batches: Mapping[str, Any]) -> tuple[int, int]:
    """The epoch that Lightning goes on with, and the batches done if more are to come."""
    epoch = epochs["current"]["processed"]
    if epochs["total"]["processed"] == epochs["total"]["started"]:
        return epoch, 0
    if batches["is_last_batch"] and batches["total"]["completed"] < batches["total"]["processed"]:
        return epoch + 1, 0  # saved in the last step
    return epoch, 0 if batches["is_last_batch"] else batches["current"]["processed"]


def _read_transformers(caller: Caller, frame: FrameType) -> None:
    function = frame.f_code.co_name
    caller.reads_length |= function == "set_initial_training_values"
    caller.keeps_length |= function == "get_batch_samples"
    if function == "_inner_training_loop" and frame.f_locals.get("resume_from_checkpoint"):
        caller.resumed = "use CoresetTrainer"
