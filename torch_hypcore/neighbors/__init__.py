"""Each row's nearest rows, and those within a radius. Results are exact."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._util.checks import check_state, whole_number
from .._util.devices import outside_graphs
from .._util.errors import WordedError
from .._util.interop import accepts_arrays, device_of, read_points, to_numpy
from .._util.progress import Progress
from ..geometry.space import Coordinates, Curvature, Space, check_carried
from ..ops.backend import Backend
from ..rows.conversion import Converter, OnInvalid, Options
from ..rows.layouts import Ragged, read_layout
from .search import Search, Side, group_names, most_pairs, open_space, read_radius

if TYPE_CHECKING:
    from geoopt import Manifold

    from ..selection.modules import Integers

_QUERIES = "queries", "query_mask", "query_batch"
_FORMAT, _VERSION = "torch_hypcore.NeighborIndex", 1


@dataclass(frozen=True)
class Neighbors:
    """The result of `knn`. Each field is [m, k], or [B, m, k] for a padded batch.

    Attributes:
        indices: int64, into `x` or the query's set of it. Best first, with ties to the lower index,
            and padded with −1.
        distances: float64, in the manifold's own units, and inf for padding.
        centered_distances: with `centered`. The distances less the discounts of both the row and
            the query, so they compare between queries too. They rise, and may be negative.

    >>> knn(torch.tensor([[0.0], [0.5]]), k=2).indices.tolist()
    [[1, -1], [0, -1]]
    """

    indices: Tensor
    distances: Tensor
    centered_distances: Tensor | None = None


@dataclass(frozen=True)
class Edges:
    """The result of `radius_neighbors`: by query, nearest first, with ties to the lower index.

    Attributes:
        edge_index: int64 [2, E]: the row of `x` [n, D], and then the query. For a padded batch they
            count through all sets, as in `x.flatten(0, 1)`.
        distances: float64 [E], in the manifold's own units.

    >>> radius_neighbors(torch.tensor([[0.5], [0.0], [0.5]]), radius=0).edge_index.tolist()
    [[2, 0], [0, 2]]
    """

    edge_index: Tensor
    distances: Tensor


@outside_graphs
@accepts_arrays("x", "queries")
def knn(
    x: Tensor,
    queries: Tensor | None = None,
    *,
    k: int,
    centered: bool = False,
    mask: Tensor | None = None,
    batch: Integers | None = None,
    query_mask: Tensor | None = None,
    query_batch: Integers | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Neighbors:
    """The `k` rows of `x` nearest to each query. Distances carry gradients if the input does.

    Args:
        x: [n, D], or [B, n, D] for B sets.
        queries: [m, D] or [B, m, D]. Without them, each row of `x` gets its nearest other rows.
        k: how many. A query that has fewer rows is padded.
        centered: ranks by the distance less the row's discount, which grows with its mean distance
            to 256 repeatable rows of `x`. In a hierarchy, that finds rows like the query in place
            of its ancestors. If the queries outnumber the rows, the 256 are queries, and so a
            query's answer depends on the others. Pass at most n at a time to prevent that.
        mask: bool, [n] or [B, n]. Rows where it is False are ignored and may hold anything.
        batch: [n] group ids from 0 up, or names. A query sees only the rows of its own group.
        query_mask: as `mask`, for `queries`. A masked query has no neighbours.
        query_batch: as `batch`, for `queries`.
        progress: draws a bar on standard error, once the call has taken a second.
        manifold: a hyperbolic manifold of geoopt or hypll.
        c: in place of `manifold`, minus the curvature: a float, a tensor, or a function.
        coordinates: "ball", "hyperboloid", "hyperboloid-space" or "polar".
        on_invalid: "raise", or "clip" to move outside rows in and treat non-finite ones as masked.
        backend: "auto", "native" or "torch".

    Returns:
        The indices and distances [m, k] or [B, m, k].

    Raises:
        ValueError: for an invalid row, which it names, or a result too large for memory.

    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.9, 0.0], [0.0, 0.9]])
    >>> knn(x, k=1, c=1.0).indices.flatten()
    tensor([1, 0, 1, 0])
    """
    space, converter = open_space(
        Options(manifold, c, coordinates, on_invalid, backend), x, queries
    )
    search = Search(Side.read(x, converter, mask, batch))
    other = Side.read_other(queries, converter, query_mask, query_batch, _QUERIES)
    return _knn(search, other, space, k, centered, progress)


@outside_graphs
@accepts_arrays("x", "queries")
def radius_neighbors(
    x: Tensor,
    queries: Tensor | None = None,
    *,
    radius: float,
    max_neighbors: int | None = None,
    mask: Tensor | None = None,
    batch: Integers | None = None,
    query_mask: Tensor | None = None,
    query_batch: Integers | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Edges:
    """The rows of `x` [n, D] that are at most `radius` from each query, as the edges of a graph.

    The other arguments are those of `knn`. Without `queries`, no row is joined to itself.

    Args:
        radius: in the manifold's own units. At 0, only exact copies are joined.
        max_neighbors: keeps the nearest so many for each query. By default all are kept, where
            torch_cluster's `max_num_neighbors` keeps 32, and not the nearest.

    Returns:
        The edges [2, E], from row to query, and their distances [E].

    Raises:
        ValueError: for an invalid row, or for more edges than memory holds, with their count.

    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.6, 0.0]])
    >>> radius_neighbors(x, radius=0.5, c=1.0).edge_index.tolist()
    [[2, 1], [1, 2]]
    """
    space, converter = open_space(
        Options(manifold, c, coordinates, on_invalid, backend), x, queries
    )
    search = Search(Side.read(x, converter, mask, batch))
    other = Side.read_other(queries, converter, query_mask, query_batch, _QUERIES)
    return _radius_neighbors(search, other, space, radius, max_neighbors, progress)


class NeighborIndex:
    """Rows `x` [n, D] or [B, n, D], made ready once for many searches. The keywords are `knn`'s.

    It keeps a copy of the rows and the value of the curvature, so later changes to those do not
    reach it, and gradients reach only the queries. A pickle holds the rows, `mask`, `batch`, the
    space as numbers and the settings. Loading it builds the index again.

    >>> index = NeighborIndex(torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.9, 0.0]]), c=1.0)
    >>> index.knn(torch.tensor([[0.7, 0.0]]), k=2).indices
    tensor([[1, 2]])
    """

    @outside_graphs
    @torch.inference_mode(False)  # or no gradient could pass its rows on the way to a query
    def __init__(
        self,
        x: Tensor,
        *,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        on_invalid: OnInvalid = "raise",
        backend: Backend = "auto",
    ) -> None:
        rows, options = read_points(x), Options(manifold, c, coordinates, on_invalid, backend)
        space, layout = open_space(options, rows, None)[1].space, read_layout(rows, mask, batch)
        names, ids = (
            group_names(batch),
            layout.batch.clone() if isinstance(layout, Ragged) else None,
        )
        state = {
            "format": _FORMAT,
            "version": _VERSION,
            "rows": rows.detach().clone(),
            "mask": None if layout.mask is None else layout.mask.clone(),
            "batch": ids if names is None else names.tolist(),
            "space": {**space.describe(), "is_learned": space.is_learned},
            "on_invalid": on_invalid,
            "backend": backend,
            "is_numpy": device_of([x]) is None,
        }
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        keys = "rows", "mask", "batch", "space", "on_invalid", "backend", "is_numpy"
        check_state(state, _FORMAT, _VERSION, keys)
        self._state, rows, described = state, state["rows"], state["space"]
        self._space = replace(
            Space.described(described, rows.device), is_learned=described["is_learned"]
        )
        self._converter = Converter(self._space, state["on_invalid"], state["backend"])
        self._search = Search(Side.read(rows, self._converter, state["mask"], state["batch"]))
        self._search.index  # noqa: B018 (built now, and not by the first search)

    @outside_graphs
    def knn(
        self,
        queries: Tensor | None = None,
        *,
        k: int,
        centered: bool = False,
        query_mask: Tensor | None = None,
        query_batch: Integers | None = None,
        progress: bool = False,
    ) -> Neighbors:
        """What `knn` gives for the rows of the index.

        With `centered`, more queries than rows bear on each other's answers, as `knn` says.
        """
        other = self._read(queries, query_mask, query_batch)
        return self._like(queries, _knn(self._search, other, self._space, k, centered, progress))

    @outside_graphs
    def radius_neighbors(
        self,
        queries: Tensor | None = None,
        *,
        radius: float,
        max_neighbors: int | None = None,
        query_mask: Tensor | None = None,
        query_batch: Integers | None = None,
        progress: bool = False,
    ) -> Edges:
        """What `radius_neighbors` gives for the rows of the index."""
        other = self._read(queries, query_mask, query_batch)
        found = _radius_neighbors(self._search, other, self._space, radius, max_neighbors, progress)
        return self._like(queries, found)

    def _read(self, queries: Any, mask: Any, batch: Any) -> Side | None:
        rows = None if queries is None else read_points(queries)
        if isinstance(rows, Tensor) and device_of([queries]) is None:
            rows = rows.to(self._search.device)
        check_carried(rows, self._space)
        return Side.read_other(rows, self._converter, mask, batch, _QUERIES)

    def _like(self, queries: Any, result: Any) -> Any:
        is_numpy = self._state["is_numpy"] and device_of([queries]) is None
        return to_numpy(result) if is_numpy else result


torch.serialization.add_safe_globals([Neighbors, Edges, NeighborIndex])


def _knn(
    search: Search, queries: Side | None, space: Space, k: int, centered: bool, progress: bool
) -> Neighbors:
    k, (search, asked) = whole_number("k", k, 1), search.meet(queries)
    if (size := asked.x.shape[:-1].numel() * k) > (most := most_pairs(search.device)):
        raise WordedError(
            "{k} gives {:,} neighbours in all, and memory holds {:,}; pass a smaller one, or fewer "
            "queries at a time",
            *(size, most),
            k=k,
        )
    with Progress("searching", wanted=progress):
        search, own = search.centered(asked) if centered else (search, None)
        indices, s = search.nearest(asked, k)
    askers = asked.in_x(torch.arange(len(asked), device=s.device), 0).view(-1, 1)
    found = [search.distances(asked, indices, askers, s, space)]
    if own is not None and search.discounts is not None:
        both = pad(search.discounts, (0, 1)).to(s.dtype)[indices].add_(pad(own, (0, 1))[askers])
        found.append(both.mul_(-search.rows.space.unit).add_(found[0]))
    tables = search.held.indices(indices), *found
    return Neighbors(*(table.view(*asked.x.shape[:-1], k) for table in tables))


def _radius_neighbors(
    search: Search, queries: Side | None, space: Space, radius: float, k: int | None, progress: bool
) -> Edges:
    s = read_radius(radius, search.rows.space)
    k = None if k is None else min(whole_number("max_neighbors", k, 1), max(1, len(search.held)))
    search, asked = search.meet(queries)
    with Progress("searching", wanted=progress):
        pairs = search.within(asked, s, k)
    if asked.keys is not None:  # groups may be mixed in the caller's order
        pairs = pairs.take(asked.places[pairs.queries].argsort(stable=True))
    ends = search.held.places[pairs.indices], asked.places[pairs.queries]
    return Edges(torch.stack(ends), search.distances(asked, *pairs, space))
