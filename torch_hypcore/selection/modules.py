"""The three subset modules, and their results."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, get_args

import torch
from torch import Tensor, nn

from .._util.checks import check_choice, check_generator, fraction, real_number, whole_number
from .._util.devices import uncompiled
from .._util.errors import ArgumentError, Keyword, Message
from .._util.interop import OmitsUnset, accepts_arrays
from .._util.progress import Progress
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options, read_scores
from ..rows.layouts import read_layout
from ..rows.sources import InMemory, Selection, Source
from .budget import Budget
from .farthest_first import FarthestFirst
from .guarantee.objective import Guarantee
from .guarantee.proofs import Target
from .objective import Objective, Request
from .outliers import Outliers
from .paper import Paper
from .representatives import Representatives
from .stratified import Stratified

if TYPE_CHECKING:
    from geoopt import Manifold


Integers = Sequence[int] | Tensor
Ratio = float | Sequence[float] | Tensor
Scores = Sequence[float] | Tensor
Method = Literal["adaptive", "paper"]

DEFAULT_EPS = 0.1
_UNPRINTED = ("adaptive", "raise", "auto")  # the defaults of method, on_invalid and backend


class Coreset(NamedTuple):
    """Chosen rows, and what is known about them.

    Radii and bounds are float64 tensors on the input's device, in the manifold's own units, with
    one entry for each set of a batch. One that does not apply is None.

    Attributes:
        indices: int64 [m], in the order picked; [B, m] for a padded batch.
        valid: bool, False where `indices` is padding.
        eps: with `k`. Any k centres cover all rows within 1 + eps times the radius at which they
            cover the chosen rows. It is inf if no such bound was proved.
        lower_bound: with `k`. No k centres cover all rows with a smaller radius.
        radii: in budget mode. Each pick's distance to the earlier picks: inf for the first, and 0
            for padding.
        cover_radius: in budget mode. The largest distance from a row to its nearest pick.

    >>> from torch_hypcore import HyperbolicKCenterCoreset
    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.9, 0.0]])
    >>> coreset = HyperbolicKCenterCoreset(size=2, c=1.0).select(x)
    >>> coreset.indices.tolist(), round(coreset.cover_radius.item(), 4)
    ([2, 0], 1.0986)
    """

    indices: Tensor
    valid: Tensor
    eps: Tensor | None = None
    lower_bound: Tensor | None = None
    radii: Tensor | None = None
    cover_radius: Tensor | None = None


@dataclass(frozen=True)
class WeightedSubset(OmitsUnset):
    """Chosen rows, and how many rows each stands for. All is on the input's device.

    Attributes:
        indices: int64 [m]; [B, m] for a padded batch.
        valid: bool, False where `indices` is padding.
        weights: float64, in the shape of `indices`. They are 0 for padding and for a row that is
            not finite.
        assignment: of the representatives, and otherwise None. int64 [n] or [B, n]: for each row of
            `x`, the place in `indices` of the pick that serves it. It is −1 for a row that is
            masked, is not finite, or is served by an initial row or by none.

    >>> from torch_hypcore import HyperbolicRepresentatives
    >>> x = torch.tensor([[0.0, 0.0], [0.1, 0.0], [0.2, 0.0]])
    >>> HyperbolicRepresentatives(size=1, c=1.0).select(x).weights.tolist()
    [3.0]
    """

    indices: Tensor
    valid: Tensor
    weights: Tensor
    assignment: Tensor | None = None


torch.export.register_dataclass(WeightedSubset, serialized_type_name="torch_hypcore.WeightedSubset")
torch.serialization.add_safe_globals([WeightedSubset])


MODULES: dict[str, Any] = {}  # by the name that the command's --objective takes


class SubsetModule(nn.Module):
    """An objective and a space. A subclass with a `name` is offered by the command too."""

    make_objective: ClassVar[Callable[..., Objective]]  # from the public keywords
    result_type: ClassVar[Callable[..., Any]]  # from the fields of a `Selection`
    takes_scores: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if name is not None:
            MODULES[name] = cls

    def __init__(self, options: Options, **keywords: Any) -> None:
        super().__init__()
        self.objective = type(self).make_objective(**keywords)
        # In a tuple, so that the manifold is no submodule and adds no key to a state_dict.
        self.options = options.checked()

    def select_from(self, source: Source, generator: torch.Generator | None = None) -> Any:
        """What `select` gives, for rows that are held anywhere."""
        selection = self.objective.select(source, Request(generator=generator))
        return self.result(source.finish(selection))

    def result(self, selection: Selection) -> Any:
        return type(self).result_type(**selection.deliver().fields())

    def _select(
        self,
        x: Tensor,
        request: Request,
        mask: Any,
        batch: Any,
        progress: bool,
        *,
        scores: Any = None,
        start: Any = None,
        initial: Any = None,
    ) -> Any:
        """The whole result if the request is `detailed`, and otherwise the indices."""
        if torch.compiler.is_dynamo_compiling() and not (
            batch is None and self.objective.is_one_graph(request)
        ):  # it would break anyway, and for a break further in, each caller is traced again
            return uncompiled(self._select)(
                x, request, mask, batch, progress, scores=scores, start=start, initial=initial
            )
        layout, columns = read_layout(x, mask, batch), {}
        if request.generator is not None:
            check_generator(request.generator)
        if scores is not None:
            columns["scores"] = read_scores(
                scores, x.shape[:-1], x.device, layout.mask, checked=False
            )
        source = InMemory.open(x, layout, self.options, columns, start, initial)
        if progress:
            with Progress("selecting", wanted=True):
                selection = source.finish(self.objective.select(source, request))
        else:
            selection = source.finish(self.objective.select(source, request))
        return self.result(selection) if request.detailed else selection.deliver().indices

    def extra_repr(self) -> str:
        manifold, c = self.options[:2]
        settings = {**self.objective.keywords(), **self.options._asdict()}
        settings["manifold"] = None if manifold is None else type(manifold).__name__
        if callable(c):  # by name, as a bound method would print its model, and so this again
            settings["c"] = getattr(c, "__name__", type(c).__name__)
        elif isinstance(c, Tensor):
            settings["c"] = "tensor"
        return ", ".join(
            f"{name}={value if name in ('manifold', 'c') else repr(value)}"
            for name, value in settings.items()
            if value is not None and value not in _UNPRINTED
        )

    # A pickle holds the public keywords, and names no internal class.
    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        objective, options = state.pop("objective"), state.pop("options")
        return {**state, "_mode": objective.keywords(), **options.pickled()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        objective, options = (
            type(self).make_objective(**state.pop("_mode")),
            Options.unpickled(state),
        )
        super().__setstate__({**state, "objective": objective, "options": options})


def choose_mode(
    *,
    k: int | None = None,
    eps: float | None = None,
    max_size: int | None = None,
    method: str = "adaptive",
    size: Any = None,
    ratio: Any = None,
    pool: float | None = None,
    outliers: Any = None,
) -> Objective:
    check_choice("method", method, get_args(Method))
    k = None if k is None else whole_number("k", k, 1)
    junk = Outliers.read(outliers)
    if junk is not None and (
        method == "paper" or (k is not None and not (size is None and ratio is None))
    ):
        raise ArgumentError(
            "{outliers} does not go with {}; leave it out, or pass {k} and {eps} alone, or a "
            "budget alone",
            Keyword("method", method) if method == "paper" else Message("{k} and a budget"),
            outliers=outliers,
        )
    if size is None and ratio is None:
        if k is None:
            raise ArgumentError(
                "no mode is chosen; pass {k} (with {eps}) for a proved coreset, or {size} or "
                "{ratio} for a given number of rows"
            )
        if pool is not None:
            raise ArgumentError(
                "{pool} belongs to the budget mode; leave it out, or pass {size} or {ratio} in "
                "place of {eps} and {max_size}",
                pool=pool,
            )
        eps = DEFAULT_EPS if eps is None else fraction("eps", eps, one_allowed=False)
        max_size = None if max_size is None else whole_number("max_size", max_size, k + 1)
        return (Paper if method == "paper" else Guarantee)(Target(k, eps, max_size, junk))
    budget, other_method = Budget.read(size, ratio), None if method == "adaptive" else method
    for name, value in (("eps", eps), ("max_size", max_size), ("method", other_method)):
        if value is not None:
            raise ArgumentError(
                "{} belongs to the guarantee mode, but {size} or {ratio} chooses the budget mode; "
                "leave out {}, or pass {k}, {eps} and {max_size} in place of a budget",
                Keyword(name, value),
                Keyword(name),
            )
    if pool is not None and not 1 <= real_number("pool", pool) < math.inf:
        raise ArgumentError(
            "{pool} is out of range; pass a multiple of {size}, 1 or more", pool=pool
        )
    return FarthestFirst(budget, None if pool is None else float(pool), k, junk)


class HyperbolicKCenterCoreset(SubsetModule, name="kcenter"):
    """Chooses the rows of a hyperbolic embedding that decide its k-center radius.

    With `k` it is in *guarantee mode*, and keeps as few rows as this bound allows: any k centres,
    anywhere in the space, cover all rows within 1 + `eps` times the radius at which they cover the
    kept rows. With `size` or `ratio` it is in *budget mode*, and each pick is the row farthest from
    all earlier picks, the lowest index among equals. That is farthest point sampling.

    Args:
        k: the number of centres. In budget mode, it makes `select` also prove an ε.
        eps: above 0 and below 1; 0.1 by default.
        max_size: stops the guarantee mode early, with a warning and the larger ε that it proved.
        method: "adaptive", or "paper" for the published construction, which keeps far more.
        size: rows to pick from each set: one number, or one for each set or group id.
        ratio: in place of `size`, ceil(ratio · n) of a set's n unmasked rows: one number, or one
            for each set or group id.
        pool: picks from a random `pool` × size of the rows, so that outliers get few of the picks.
        outliers: how many rows of each set may be junk: a count, or a share below 1, rounded up.
            In guarantee mode, both radii of the bound leave out that many farthest rows. In budget
            mode, that many rows of highest `isolation` are neither picked nor covered.
        manifold: a hyperbolic manifold of geoopt or hypll. It is read on every call, and is no
            submodule.
        c: in place of `manifold`, minus the curvature: a float, a tensor, or a function.
        coordinates: "ball", "hyperboloid", "hyperboloid-space" or "polar".
        on_invalid: "raise", or "clip" to move outside rows in and pick non-finite rows last.
            A call then warns of them, unless it would have to wait for a device to do so.
        backend: "auto", "native" or "torch".

    Shapes: `x` [n, D] gives int64 indices [m]. `x` [B, n, D] gives [B, m], padded with −1.

    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.9, 0.0], [-0.8, 0.0]])
    >>> HyperbolicKCenterCoreset(size=3, c=1.0)(x)
    tensor([2, 3, 0])
    >>> HyperbolicKCenterCoreset(k=1, eps=0.1, c=1.0)(x)
    tensor([2, 3])

    Source: the problem and `method="paper"` are from Eunku Park, "Coresets for Continuous k-Center
    in Hyperbolic Space" (2026).
    """

    make_objective = staticmethod(choose_mode)
    result_type = Coreset

    def __init__(
        self,
        *,
        k: int | None = None,
        eps: float | None = None,
        max_size: int | None = None,
        method: Method = "adaptive",
        size: int | Integers | None = None,
        ratio: Ratio | None = None,
        pool: float | None = None,
        outliers: int | float | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        on_invalid: OnInvalid = "raise",
        backend: Backend = "auto",
    ) -> None:
        options = Options(manifold, c, coordinates, on_invalid, backend)
        super().__init__(
            options,
            k=k,
            eps=eps,
            max_size=max_size,
            method=method,
            size=size,
            ratio=ratio,
            pool=pool,
            outliers=outliers,
        )

    @accepts_arrays("x")
    def forward(
        self,
        x: Tensor,
        *,
        size: int | Integers | None = None,
        start: int | Integers | None = None,
        generator: torch.Generator | None = None,
        initial: Integers | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> Tensor:
        """Distinct indices into `x`, on its device, in the order picked.

        Args:
            x: [n, D], or [B, n, D] for B sets.
            size: overrides the module's budget.
            start: the first pick. One number is a place within every set. A list names one row
                for each set, as the result would. By default it is the outermost row.
            generator: draws the first pick and the pool.
            initial: rows already chosen, [s] or [B, s] padded with −1. They count as picked, even
                if masked, and are neither returned nor counted in `size` or `max_size`.
            mask: bool, [n] or [B, n]. Rows where it is False are ignored and may hold anything.
            batch: [n] group ids from 0 up, or names. Each group is a set, and the result is flat,
                by ascending id or name.
            progress: draws a bar on standard error, once the call has taken a second.

        Returns:
            int64 [m], or [B, m] padded with −1.

        Raises:
            ValueError: for an invalid row, which it names, or an argument that does not fit `x`.
        """
        request = Request(size, generator, detailed=False)
        return self._select(x, request, mask, batch, progress, start=start, initial=initial)

    @accepts_arrays("x")
    def select(
        self,
        x: Tensor,
        *,
        size: int | Integers | None = None,
        start: int | Integers | None = None,
        generator: torch.Generator | None = None,
        initial: Integers | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> Coreset:
        """The indices of `forward`, with the radii and bounds that are known about them.

        Shapes: a value of a set is 0-dimensional for one set, [B] for a padded batch, and has one
        entry for each id up to the largest with `batch`.

        Returns:
            The indices, with `eps` and `lower_bound` if there is a `k`, and with `radii` and
            `cover_radius` in budget mode.

        Raises:
            ValueError: as `forward` does.

        >>> x = torch.tensor([[0.0], [0.5], [0.9], [-0.8]])
        >>> module = HyperbolicKCenterCoreset(size=1, c=1.0)
        >>> module.select(x, batch=[0, 0, 1, 1]).cover_radius.round(decimals=2).tolist()
        [1.1, 5.14]
        """
        request = Request(size, generator)
        return self._select(x, request, mask, batch, progress, start=start, initial=initial)


class WeightedModule(SubsetModule):
    """The module of a `Weighted` objective, which a subclass names in `make_objective`."""

    result_type = WeightedSubset
    takes_scores = True

    def __init__(
        self,
        *,
        size: int | Integers | None = None,
        ratio: Ratio | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        on_invalid: OnInvalid = "raise",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(
            Options(manifold, c, coordinates, on_invalid, backend), size=size, ratio=ratio
        )

    @accepts_arrays("x")
    def forward(
        self,
        x: Tensor,
        *,
        size: int | Integers | None = None,
        scores: Scores | None = None,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> Tensor:
        """Distinct indices into `x`, on its device.

        The arguments and errors are those of `HyperbolicRepresentatives.forward`.

        Returns:
            int64 [m], or [B, m] padded with −1.

        Raises:
            ValueError: for an invalid row or score, which it names.
        """
        request = Request(size, generator, detailed=False)
        return self._select(x, request, mask, batch, progress, scores=scores)

    @accepts_arrays("x")
    def select(
        self,
        x: Tensor,
        *,
        size: int | Integers | None = None,
        scores: Scores | None = None,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> WeightedSubset:
        """The indices of `forward`, each with the number of rows that it stands for.

        Returns:
            The indices, and weights of their shape.

        Raises:
            ValueError: as `forward` does.
        """
        request = Request(size, generator)
        return self._select(x, request, mask, batch, progress, scores=scores)


class HyperbolicRepresentatives(WeightedModule, name="representatives"):
    """Chooses a few typical rows: to label, to replay, or to look at.

    It is greedy facility location. Each pick most lowers the summed cost of serving all rows, where
    the cost is the distance, corrected so that inner rows have no advantage. It works on a sample
    of 16 rows a pick, and of 4,096 at least. Without a `generator` it is repeatable.

    Args:
        size: rows to pick from each set: one number, or one for each set or group id.
        ratio: in place of `size`, ceil(ratio · n) of a set's n unmasked rows: one number, or one
            for each set or group id.
        manifold: a hyperbolic manifold of geoopt or hypll. It is read on every call, and is no
            submodule.
        c: in place of `manifold`, minus the curvature: a float, a tensor, or a function.
        coordinates: "ball", "hyperboloid", "hyperboloid-space" or "polar".
        on_invalid: "raise", or "clip" to move outside rows in and pick non-finite rows last.
            A call then warns of them.
        backend: "auto", "native" or "torch".

    Shapes: `x` [n, D] gives int64 indices [m]. `x` [B, n, D] gives [B, m], padded with −1.

    >>> x = torch.tensor([[-0.6], [-0.5], [-0.4], [0.3], [0.4], [0.45], [0.5]])
    >>> picks = HyperbolicRepresentatives(size=2, c=1.0).select(x)
    >>> picks.indices.tolist(), picks.weights.tolist()
    ([3, 1], [4.0, 3.0])
    >>> picks.assignment
    tensor([1, 1, 1, 0, 0, 0, 0])
    """

    make_objective = Representatives.read

    @accepts_arrays("x")
    def forward(
        self,
        x: Tensor,
        *,
        size: int | Integers | None = None,
        scores: Scores | None = None,
        initial: Integers | None = None,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> Tensor:
        """Distinct indices into `x`, on its device, in the order picked.

        Args:
            x: [n, D], or [B, n, D] for B sets.
            size: overrides the module's budget.
            scores: [n] or [B, n], 0 or more: how much each row matters. Only ratios count, and
                equal scores, even zeros, mean none.
            initial: rows already chosen, [s] or [B, s] padded with −1. They count as picked, even
                if masked, and are neither returned nor counted in `size`.
            generator: draws the sample.
            mask: bool, [n] or [B, n]. Rows where it is False are ignored and may hold anything.
            batch: [n] group ids from 0 up, or names. Each group is a set, and the result is flat,
                by ascending id or name.
            progress: draws a bar on standard error, once the call has taken a second.

        Returns:
            int64 [m], or [B, m] padded with −1.

        Raises:
            ValueError: for an invalid row or score, which it names.
        """
        request = Request(size, generator, detailed=False)
        return self._select(x, request, mask, batch, progress, scores=scores, initial=initial)

    @accepts_arrays("x")
    def select(
        self,
        x: Tensor,
        *,
        size: int | Integers | None = None,
        scores: Scores | None = None,
        initial: Integers | None = None,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> WeightedSubset:
        """The indices of `forward`, each with the number of rows that it serves, itself included.

        Rows that an initial row serves are left out. Counting takes n × m distances.

        Returns:
            The indices, weights of their shape, and each row's pick as `assignment`.

        Raises:
            ValueError: as `forward` does.
        """
        request = Request(size, generator)
        return self._select(x, request, mask, batch, progress, scores=scores, initial=initial)


class HyperbolicStratifiedSample(WeightedModule, name="stratified"):
    """Draws part of the data without bias, evenly over the hierarchy: for one epoch, say.

    A row's chance is in proportion to its score plus a tenth of the mean score, and at most 1. Its
    weight is 1 / chance, so a weighted sum over the sample is unbiased for the sum over all rows.
    Every run of consecutive picks spans the hierarchy, so do not shuffle them. Without a
    `generator` it uses torch's global random state. A seed repeats only on one backend and one kind
    of processor.

    The keywords are those of `HyperbolicRepresentatives`. With `scores`, use `select` and its
    weights.

    Shapes: `x` [n, D] gives int64 indices [m]. `x` [B, n, D] gives [B, m], padded with −1.

    >>> x = torch.linspace(-0.9, 0.9, 100)[:, None]
    >>> HyperbolicStratifiedSample(ratio=0.04, c=1.0).select(x).weights.tolist()
    [25.0, 25.0, 25.0, 25.0]
    """

    make_objective = Stratified.read
