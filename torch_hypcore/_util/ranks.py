"""The only way in which ranks talk: each makes an offer, and the first gives all one verdict.

So the ranks cannot come to differ, whatever their rounding. And since every round has the same
collectives, a rank that fails can always join the next one, and offer its error.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Offer = TypeVar("Offer")
Verdict = TypeVar("Verdict")


class FailedElsewhereError(RuntimeError):
    """Another rank failed, and raises the error itself."""


class _Failure(NamedTuple):
    """An error as it travels. The error itself might not survive pickling."""

    kind: type[Exception]
    message: str


class Ranks:
    """The members of `group`, or this process alone. What arrives is put on `device`.

    Under NCCL the bytes travel through the GPU that the group is bound to, since NCCL refuses any
    other. Failing that, they take the GPU of the data, and then the current device.
    """

    def __init__(
        self, group: dist.ProcessGroup | None, device: torch.device, *, joined: bool = True
    ) -> None:
        self.rank, self.count = 0, 1
        if joined and dist.is_available() and dist.is_initialized():
            self.rank, self.count = dist.get_rank(group), dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError("this process is not in group; pass a group that it is a member of")
        self._group, self._device = group, device
        self._bound_gpu, self._data_gpu = None, _cuda_only(device)
        if self.count > 1:  # the `device_id` of `init_process_group`
            self._bound_gpu = _cuda_only(
                getattr(group or dist.group.WORLD, "bound_device_id", None)
            )
        self._in_round = False  # an error in a round is known to all, or has broken the group

    @staticmethod
    def alone() -> Ranks:
        """This process, whether or not it is in a group."""
        return Ranks(None, torch.device("cpu"), joined=False)

    def suggest(self, gpu: torch.device | None) -> None:
        """Names the GPU of the data."""
        self._data_gpu = gpu or self._data_gpu

    def decide(self, offer: Offer, judge: Callable[[list[Offer]], Verdict]) -> Verdict:
        """What `judge` makes of all offers, in order of rank. It runs on the first rank only."""
        if self.count == 1:
            return judge([offer])
        verdict = self._round(_moved(offer, "cpu"), judge)
        if isinstance(verdict, _Failure):
            raise verdict.kind(verdict.message)
        self._in_round = False
        return _moved(verdict, self._device)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raises an error of the block on every rank. The block must end with a `decide`."""
        try:
            yield
        except Exception as error:
            if self.count == 1 or self._in_round:
                raise
            failure = self._round(_failure(error, f"on rank {self.rank}: "), list)
            raise failure.kind(failure.message) from error

    @contextmanager
    def all_succeeding(self) -> Iterator[None]:
        """For a block without rounds. If it fails anywhere, it fails on every rank.

        The lowest rank that failed raises its own error, and the others `FailedElsewhereError`.
        """
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        reports = self.decide(None if error is None else f"{type(error).__name__}: {error}", list)
        for rank, report in enumerate(reports):
            if report is not None:
                if rank == self.rank and error is not None:
                    raise error
                raise FailedElsewhereError(f"selection failed on rank {rank}: {report}") from error

    def _round(self, offer: Any, judge: Callable[[list[Any]], Any]) -> Any:
        self._in_round = True
        offers: list[Any] | None = [None] * self.count if self.rank == 0 else None
        # Under NCCL, these collectives put their bytes on the current device.
        gpu = self._bound_gpu or self._data_gpu
        with nullcontext() if gpu is None else torch.cuda.device(gpu):
            dist.gather_object(offer, offers, group=self._group, group_dst=0)
            verdict = [None if offers is None else self._verdict(offers, judge)]
            dist.broadcast_object_list(verdict, group=self._group, group_src=0)
        return verdict[0]

    def _verdict(self, offers: list[Any], judge: Callable[[list[Any]], Any]) -> Any:
        for offer in offers:
            if isinstance(offer, _Failure):
                return offer
        try:
            return _moved(judge(_moved(offers, self._device)), "cpu")
        except Exception as error:
            return _failure(error, "")


def _cuda_only(device: torch.device | None) -> torch.device | None:
    return device if device is not None and device.type == "cuda" else None


def _failure(error: Exception, place: str) -> _Failure:
    for kind in (ValueError, TypeError):
        if isinstance(error, kind):
            return _Failure(kind, f"{place}{error}")
    return _Failure(RuntimeError, f"{place}{type(error).__name__}: {error}")


def _moved(value: Any, device: torch.device | str) -> Any:
    """`value` with its tensors on `device`. A pickled tensor would land on the sender's device."""
    if isinstance(value, Tensor):
        return value.to(device, copy=True)  # a view would travel with all of its storage
    if isinstance(value, (tuple, list)):
        return getattr(value, "_make", type(value))(_moved(part, device) for part in value)
    if isinstance(value, dict):
        return {name: _moved(part, device) for name, part in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **_moved(vars(value), device))
    return value
