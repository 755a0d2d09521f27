"""The sampler's keywords, and which of them go together."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._util.checks import check_matrix, whole_number
from .._util.interop import to_tensor
from .._util.ranks import Ranks
from .callers import WHOLE
from .selector import Selector


class Settings(NamedTuple):
    module: Callable[..., Any]
    embeddings: Any = None
    n: int | None = None
    scores: Any = None
    every: int = 1
    reorder_every: int = 1
    length: int | None = None
    shuffle: bool = True
    group: dist.ProcessGroup | None = None
    shard: bool | None = None
    rank: int | None = None
    num_replicas: int | None = None

    def checked(self) -> Settings:
        if not callable(self.module):
            raise TypeError(
                f"module is a {type(self.module).__name__}; pass a HyperbolicStratifiedSample, "
                "HyperbolicRepresentatives or HyperbolicKCenterCoreset"
            )
        for name, kind in (("shuffle", bool), ("shard", bool | None)):
            if not isinstance(value := getattr(self, name), kind):
                raise TypeError(f"{name}={value!r} is not a bool; pass True or False")
        least = {"n": 0, "length": 1, "rank": 0, "num_replicas": 1}
        numbers: dict[str, Any] = {
            name: whole_number(name, getattr(self, name), least.get(name, 1))
            for name in ("every", "reorder_every", *least)
            if name not in least or getattr(self, name) is not None
        }
        checked = self._replace(**numbers)
        checked._check_sources(Selector(self.module))
        checked._check_share()
        return checked

    def rows(self) -> int | None:
        """Of the data set, unless only a call of `embeddings` would tell."""
        return (
            self.n if self.embeddings is None or callable(self.embeddings) else len(self.embeddings)
        )

    def outlives_model(self) -> bool:
        """Whether an epoch may use what a function gave in an earlier one."""
        is_computed = callable(self.embeddings) or callable(self.scores)
        return (is_computed and self.every > 1) or (
            callable(self.embeddings) and self.reorder_every > 1
        )

    def share(self, expected: tuple[int, int] | None) -> tuple[int, int]:
        """Which share this process takes, and of how many. The trainer may have `expected` one."""
        if self.rank is not None and self.num_replicas is not None:
            return self.rank, self.num_replicas
        if (
            expected is not None
            and self.shard is None
            and (self.group is None or expected == WHOLE)
        ):
            return expected
        ranks = Ranks(self.group, torch.device("cpu"), joined=self.shard is not False)
        return ranks.rank, ranks.count

    def check_length(self, size: int) -> None:
        if self.length is not None and size > self.length:
            raise ValueError(
                f"the subset has {size} rows, and length={self.length} would drop some; pass "
                f"length={size} or more"
            )
        if self.length is not None and size == 0:
            raise ValueError(f"an empty subset cannot fill length={self.length}; leave length out")

    def refusal(self, selector: Selector, name: str) -> str | None:
        """Why the scores or embeddings, by `name`, cannot be recorded."""
        if not selector.is_weighted:
            return (
                f"{selector.name} takes no records; pass the sampler a HyperbolicStratifiedSample"
            )
        if name == "embeddings" and self.embeddings is not None:
            return "the sampler has its own embeddings; record only scores, or make it with n="
        if name == "scores" and not (self.scores is None and selector.bound_scores is None):
            return "the sampler has its own scores; make it without scores= to record them"
        if (self.num_replicas or 1) > 1 and not (dist.is_available() and dist.is_initialized()):
            return (
                f"the records of num_replicas={self.num_replicas} processes cannot be merged; call "
                "torch.distributed.init_process_group first"
            )
        return None

    def batch(
        self, selector: Selector, indices: Tensor, scores: Any, embeddings: Any
    ) -> dict[str, Tensor]:
        """The arguments of `record` by name, checked without a look at their values."""
        if indices.dim() != 1:
            raise ValueError(f"indices has shape {tuple(indices.shape)}; pass a flat list")
        if scores is None and embeddings is None:
            raise ValueError("there is nothing to record; pass scores= or embeddings=")
        batch = {}
        if scores is not None:
            batch["scores"] = scores = to_tensor("scores", scores)
            if scores.is_complex():
                raise TypeError(f"scores has dtype {scores.dtype}; pass real numbers")
            if scores.shape != indices.shape:
                raise ValueError(
                    f"scores has shape {tuple(scores.shape)} for {len(indices)} indices; pass one "
                    'score a row, as a loss with reduction="none" gives'
                )
        if embeddings is not None:
            batch["embeddings"] = embeddings = to_tensor("embeddings", embeddings, "coordinates")
            check_matrix("embeddings", embeddings)
            if len(embeddings) != len(indices) or not embeddings.shape[1]:
                raise ValueError(
                    f"embeddings has shape {tuple(embeddings.shape)} for {len(indices)} indices; "
                    "pass one point for each"
                )
        for name in batch:
            if refusal := self.refusal(selector, name):
                raise ValueError(refusal)
        return batch

    def _check_sources(self, selector: Selector) -> None:
        if (self.embeddings is None) == (self.n is None):
            raise TypeError("pass either embeddings, or n= to select from what is recorded")
        if self.embeddings is not None and not callable(self.embeddings):
            check_matrix("embeddings", to_tensor("embeddings", self.embeddings, "coordinates"))
        if self.n is not None and not selector.is_stratified:
            raise TypeError(
                f"{selector.name} would never pick a row that has no embedding yet; pass "
                "embeddings in place of n=, or a HyperbolicStratifiedSample"
            )
        if self.reorder_every > 1 and not selector.is_stratified:
            raise TypeError(f"{selector.name} has no tree order; pass every= for reorder_every=")
        if self.scores is not None and selector.refuses_scores:
            raise TypeError(
                f"{selector.name} takes no scores; leave them out, or pass a "
                "HyperbolicStratifiedSample or HyperbolicRepresentatives"
            )

    def _check_share(self) -> None:
        if self.rank is None and self.num_replicas is None:
            return
        if self.rank is None or self.num_replicas is None:
            raise TypeError("rank and num_replicas go together; pass both, or neither")
        if self.rank >= self.num_replicas:
            raise ValueError(
                f"rank={self.rank} is too large; pass one below num_replicas={self.num_replicas}"
            )
        if self.shard is False:
            raise ValueError("shard=False gives every rank all rows; leave it out, or rank")
