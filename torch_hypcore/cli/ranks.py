"""The processes that torchrun started, or the only one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
import torch.distributed as dist

from .._util.ranks import Ranks


def count() -> int:
    # A scheduler may set WORLD_SIZE for a whole job, of which this command is one step.
    launched = dist.is_available() and dist.is_torchelastic_launched()
    return int(os.environ["WORLD_SIZE"]) if launched else 1


def is_first() -> bool:
    return count() == 1 or dist.get_rank() == 0


def share_of_this_machine() -> float:
    return int(os.environ["LOCAL_WORLD_SIZE"]) / count()


def shard(rows: int) -> slice:
    rank = dist.get_rank()
    return slice(rows * rank // count(), rows * (rank + 1) // count())


@contextmanager
def joined(device: torch.device) -> Iterator[torch.device]:
    """Joins the other ranks, if there are any. Gives the device for this rank."""
    if count() == 1:
        yield device
        return
    if device.type == "cuda":
        if device.index is None:
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield device
    finally:
        dist.destroy_process_group()


def all_succeeding(device: torch.device) -> AbstractContextManager[None]:
    """So that one rank reports an error, and the rest stop."""
    return Ranks(None, device, joined=count() > 1).all_succeeding()
