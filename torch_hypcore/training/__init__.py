"""What a training loop needs beside `CoresetSampler`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils._pytree import tree_map, tree_map_only
from torch.utils.data import DataLoader, Dataset

from .._util.progress import Progress
from .._util.ranks import Ranks

__all__ = ["Indexed", "embed"]


class Indexed(Dataset[tuple[int, Any]]):
    """A data set whose items are `(index, item)`, so that a batch is `(indices [m], batch)`.

    The training step passes the indices to `CoresetSampler.weights` and `CoresetSampler.record`.

    >>> data = Indexed(torch.tensor([0.5, 1.5, 2.5]))
    >>> next(iter(DataLoader(data, batch_size=2, sampler=[2, 0])))
    [tensor([2, 0]), tensor([2.5000, 0.5000])]
    """

    def __init__(self, dataset: Any) -> None:
        _check_dataset(dataset)
        self.dataset = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> tuple[int, Any]:
        return index, self.dataset[index]

    def __getitems__(self, indices: Sequence[int]) -> list[tuple[int, Any]]:
        if fetch_batch := getattr(self.dataset, "__getitems__", None):
            return list(zip(indices, fetch_batch(indices), strict=True))
        return [self[index] for index in indices]


def embed(
    model: nn.Module,
    dataset: Any,
    forward: Callable[[Any], Any] | None = None,
    *,
    batch_size: int = 256,
    group: dist.ProcessGroup | None = None,
    progress: bool = True,
    **loader_options: Any,
) -> Any:
    """The model's output for every item of a data set, in evaluation mode and without gradients.

    Each submodule then gets its mode back. Under torch.distributed all ranks call it, each computes
    its own share, and all get all rows.

    Args:
        model: batches are moved to the device of its parameters.
        dataset: anything with `len` and indexing.
        forward: from a batch to a tensor [m, …], or to a tuple or dict of such, say embeddings and
            scores. By default the model gets a tensor as it is, the first part of a tuple, or a
            dict as keywords.
        batch_size: items in one call.
        group: the process group; by default the world, if there is one.
        progress: draws a bar on the first rank, if standard error is a terminal.
        loader_options: for the `DataLoader`, such as `num_workers` and `collate_fn`.

    Returns:
        What `forward` returns, with [n, …] in place of [m, …], in the order of the data set.

    Raises:
        ValueError: for an empty data set, or an output without one row for each item.

    >>> model = nn.Sequential(nn.Linear(4, 2), nn.Dropout())
    >>> x = embed(model, torch.ones(1000, 4))
    >>> x.shape, len(x.unique(dim=0)) < 3, model.training
    (torch.Size([1000, 2]), True, True)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model is a {type(model).__name__}; pass the nn.Module, and a function as forward="
        )
    _check_dataset(dataset)
    if not (n := len(dataset)):
        raise ValueError("dataset is empty, so the result has no shape; pass one item or more")
    tensors = itertools.chain(model.parameters(), model.buffers())
    device = next((tensor.device for tensor in tensors), torch.device("cpu"))
    ranks = Ranks(group, device)
    # Shares of equal length, since a sharded model runs collectives in every call.
    steps = -(-n // ranks.count)
    share = [row % n for row in range(ranks.rank * steps, (ranks.rank + 1) * steps)]
    # With its own generator, a loader leaves the global random state as it is.
    options = {"generator": torch.Generator(), **loader_options}
    loader = DataLoader(dataset, batch_size, sampler=share, **options)
    parts, bar = [], Progress.in_terminal(wanted=progress and ranks.rank == 0)
    with ranks.all_succeeding(), _evaluating(model), torch.no_grad(), bar:
        bar.begin("embedding")
        for done, batch in enumerate(loader):
            batch = _on_device(batch, device)
            output = _call(model, batch) if forward is None else forward(batch)
            parts.append(_checked(output, min(batch_size, steps - done * batch_size)))
            bar.reach((done + 1) / len(loader))
    return ranks.decide(_joined(parts, steps), lambda shares: _joined(shares, n))


def _check_dataset(dataset: Any) -> None:
    if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")):
        raise TypeError(
            f"dataset is a {type(dataset).__name__}, whose items have no index; pass a data set "
            "with len and indexing, such as loader.dataset"
        )


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        # Parents come first, so a frozen part is put right after its parent has switched it on.
        for module, training in modes:
            if module.training != training:
                module.train(training)


def _on_device(batch: Any, device: torch.device) -> Any:
    if isinstance(batch, Mapping) and not hasattr(batch, "to"):
        batch = dict(batch)
    return tree_map(lambda part: part.to(device) if hasattr(part, "to") else part, batch)


def _call(model: nn.Module, batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return model(**batch)
    return model(batch[0] if isinstance(batch, (tuple, list)) else batch)


def _checked(output: Any, rows: int) -> Any:
    def check(part: Any) -> None:
        if not isinstance(part, Tensor) or part.shape[:1] != (rows,):
            found = f"shape {tuple(part.shape)}" if isinstance(part, Tensor) else repr(type(part))
            raise ValueError(
                f"the output for {rows} items holds {found}; pass a function as forward= that "
                "returns only tensors with one row for each item"
            )

    tree_map(check, output)
    # A slice such as hidden[:, 0] would keep all of `hidden` alive.
    return tree_map_only(Tensor, Tensor.clone, output)


def _joined(parts: list[Any], rows: int) -> Any:
    return tree_map(lambda *columns: torch.cat(columns)[:rows], *parts)
