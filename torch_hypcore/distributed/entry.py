"""`distributed.select`."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from ..geometry.arguments import check_matrix
from ..geometry.space import resolve_space
from ..module import HyperbolicKCenterCoreset
from ..selection.coreset import Coreset
from ..selection.guarantee import Proof
from ..selection.parcel import Embedder
from ..selection.settings import Budget, Guarantee
from .budget import sample
from .guarantee import build
from .ranks import Ranks
from .shard import Shard, open_shard, read_ids


def select(
    module: HyperbolicKCenterCoreset,
    x: Tensor,
    *,
    ids: Tensor | Sequence[int] | None = None,
    group: dist.ProcessGroup | None = None,
) -> Coreset:
    """`module.select` for the rows of all ranks, which stay where they are.

    Every rank must call it, and gets the same result, or the same error if any rank's input is
    bad. The guarantee mode proves the module's ε, with a few more rows than one process keeps.
    The budget mode makes the same picks as one process, up to rounding.

    Args:
        module: with the same settings and space on every rank. `method="paper"` is not offered.
        x: this rank's rows [n, D]. n may be 0.
        ids: [n] whole numbers from 0 up, distinct over all ranks, that name the rows in the
            result. By default, the ranks' rows are numbered end to end.
        group: the process group; by default the world, or this process if there is none.

    Shapes: int64 indices [m] and 0-dimensional figures, on the device of `x`.

    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.9, 0.0], [-0.8, 0.0]])
    >>> select(HyperbolicKCenterCoreset(size=3, c=1.0), x, ids=[10, 11, 12, 13]).indices
    tensor([12, 13, 10])
    """
    ranks = Ranks(group, x.device if isinstance(x, Tensor) else torch.device("cpu"))
    with ranks.failing_together():
        _check_module(module)
        check_matrix("x", x)
        ids = None if ids is None else read_ids(ids, x)
        mode, on_invalid = module._mode, module._on_invalid
        embedder = Embedder(resolve_space(x, *module._space).detach(), on_invalid, module._backend)
        settings = {**mode.keywords(), "on_invalid": on_invalid}
        shard = open_shard(ranks, embedder, x.detach(), settings, has_ids=ids is not None)
        coreset = _name_rows(shard, _select_positions(shard, mode), ids)
    _warn_if_missed(mode, coreset)
    return coreset


def _check_module(module: object) -> None:
    if not isinstance(module, HyperbolicKCenterCoreset):
        raise TypeError(f"module is a {type(module).__name__}; pass a HyperbolicKCenterCoreset")
    if isinstance(module._mode, Guarantee) and module._mode.method == "paper":
        raise ValueError("method='paper' needs all rows in one process; pass method='adaptive'")


def _select_positions(shard: Shard, mode: Guarantee | Budget) -> Coreset:
    rows, radii, cover_radius = shard.rows, None, None
    proof: Proof | None
    if isinstance(mode, Guarantee):
        positions, proof = build(shard, mode)
    else:
        positions, s, cover, proof = sample(shard, mode)
        radii, cover_radius = rows.space.length(s), rows.space.length(s.new_tensor(cover))
    coreset = Coreset(positions, positions >= 0, radii=radii, cover_radius=cover_radius)
    if proof is None:
        return coreset
    lower_bound = rows.space.unit * proof.lower_bound
    return coreset._replace(eps=rows.figure(proof.eps), lower_bound=lower_bound)


def _name_rows(shard: Shard, coreset: Coreset, ids: Tensor | None) -> Coreset:
    """The first rank's `coreset`, with ids in place of positions."""
    is_here, index = shard.find(coreset.indices)
    names = (shard.parcel.indices if ids is None else ids)[index]

    def assemble(offers: list[tuple[Tensor, Tensor]]) -> Coreset:
        places, all_names = (torch.cat(parts) for parts in zip(*offers, strict=True))
        return coreset._replace(indices=all_names[places.argsort()])

    return shard.ranks.decide((is_here.nonzero()[:, 0], names), assemble)


def _warn_if_missed(mode: Guarantee | Budget, coreset: Coreset) -> None:
    if isinstance(mode, Guarantee) and coreset.eps is not None:
        mode.warn_if_missed(float(coreset.eps))
