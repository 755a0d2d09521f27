"""`CoresetSampler`: which rows of each epoch's subset this process gets, under any trainer."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler

from .. import _stored
from .._util.checks import check_state, integer_vector, whole_number
from .._util.devices import send, uncompiled
from .._util.interop import to_tensor
from .._util.ranks import Ranks
from ..neighbors.scores import read_labels
from ..rows.conversion import read_scores
from .callers import WHOLE, Caller, expects_accelerate, find_caller
from .curriculum import KEYWORDS, SHUFFLE, Curriculum
from .passes import Clock, EpochIterator, Pass, batches_of
from .records import read_batch
from .selector import Subset

Array = Tensor | np.ndarray

_EPOCHS_PER_RECORDED_TREE = 3  # an epoch renews only a part of the recorded embeddings
_CPU = torch.device("cpu")
_FORMAT, _VERSION = "torch_hypcore.CoresetSampler", 3


# Lightning shares out the rows of any sampler that is no DistributedSampler. That class's __init__
# needs a process group, which a trainer makes later, so its attributes are properties here.
class CoresetSampler(DistributedSampler[int]):
    """Feeds a DataLoader the rows that `module` selects, and selects afresh as training goes on.

    Each pass is a new epoch, unless you or a trainer call `set_epoch`. All random choices depend on
    `seed` and the epoch alone. Under torch.distributed, the group's first rank selects for all, and
    each rank gets a share of equal length.

    Args:
        module: one of this package's modules, or a `functools.partial` of one with `size`,
            `batch`, `mask` or `initial`.
        embeddings: [n, D], one row for each item of the data set, or a function that returns
            that. The function runs on every rank, without gradients.
        n: in place of `embeddings`, the number of items, for a stratified sample. The first
            epoch is a uniform draw, and later ones use what was passed to `record`.
        scores: [n], how much each row matters, or a function that returns that.
        labels: [n] classes: integers, negative for none, or strings. A stratified sample is then
            stratified by class first, and by the tree within each.
        drop_mislabeled: leaves out the rows whose neighbours outvote their label. All rows are
            judged afresh whenever the embeddings are read. With `n`, some of the dropped are still
            drawn, with weight 0, so that they get new records.
        target: [n], 0 or more. The weighted mean of a stratified sample is then unbiased for the
            mean in which each row counts that much.
        balance: [n] classes, as `labels`. It scales `target` so that all count equally. Rows
            without a class keep their share.
        every: epochs for which one subset serves.
        reorder_every: epochs for which a stratified sample keeps its tree order, and does not read
            the embeddings: by default 3 with `n`, and 1 with `embeddings`.
        length: a fixed number of rows in an epoch, of all ranks together. A smaller subset is
            repeated to fill it, and a larger one raises.
        shuffle: False gives the rows in the order picked. Either way, every minibatch of a
            stratified sample spans the hierarchy.
        seed: 0 or more, and the same on every rank.
        group: the process group; by default the world, if there is one.
        shard: whether each rank gets only its share. By default it does, unless the trainer shares
            the rows out itself, as accelerate does.
        rank: with `num_replicas`, which share of how many this process takes; by default, those of
            `group`.

    >>> from torch_hypcore import HyperbolicKCenterCoreset, datasets
    >>> x = datasets.hierarchy(1000).points
    >>> sampler = CoresetSampler(HyperbolicKCenterCoreset(size=64, pool=4, c=1.0), x)
    >>> [len(rows) for rows in torch.utils.data.DataLoader(x, batch_size=32, sampler=sampler)]
    [32, 32]
    """

    drop_last = False

    def __init__(
        self,
        module: Callable[..., Any],
        embeddings: Array | Callable[[], Array] | None = None,
        *,
        n: int | None = None,
        scores: Array | Callable[[], Array] | None = None,
        labels: Any = None,
        drop_mislabeled: bool = False,
        target: Array | None = None,
        balance: Any = None,
        every: int = 1,
        reorder_every: int | None = None,
        length: int | None = None,
        shuffle: bool = True,
        seed: int = 0,
        group: dist.ProcessGroup | None = None,
        shard: bool | None = None,
        rank: int | None = None,
        num_replicas: int | None = None,
    ) -> None:
        if not callable(module):
            raise TypeError(
                f"module is a {type(module).__name__}; pass one of this package's modules"
            )
        if reorder_every is None:
            reorder_every = 1 if n is None else _EPOCHS_PER_RECORDED_TREE
        flags = {"shuffle": shuffle, "drop_mislabeled": drop_mislabeled}
        for name, flag in (*flags.items(), ("shard", False if shard is None else shard)):
            if not isinstance(flag, bool):
                raise TypeError(f"{name}={flag!r} is not a bool; pass True or False")
        self.shuffle, self._shard = shuffle, shard
        self._given_share = _read_share(rank, num_replicas, shard)
        self._length = None if length is None else whole_number("length", length, 1)
        n = None if n is None else whole_number("n", n, 0)
        periods = whole_number("every", every, 1), whole_number("reorder_every", reorder_every, 1)
        seed = whole_number("seed", seed, 0)
        if drop_mislabeled and labels is None:
            raise TypeError("drop_mislabeled=True has no labels to judge; pass labels=")
        columns = (
            None if labels is None else _read_classes("labels", labels),
            None if target is None else _read_target(target),
            None if balance is None else _read_classes("balance", balance),
        )
        given = module, embeddings, n, scores
        self._begin(Curriculum(*given, *periods, group, *columns, drop_mislabeled, seed))
        self._curriculum.check()

    def _begin(self, curriculum: Curriculum) -> None:
        self._curriculum, self._clock = curriculum, Clock()
        self._caller: Caller | None = None  # the last that made a pass, or expected a share
        self._planned_steps: int | None = None  # as a trainer read them, for all epochs

    @property
    def indices(self) -> Tensor:
        """The current subset of all ranks, int64 [m] on the CPU, in the order picked."""
        return self._subset().indices.clone()

    @property
    def dropped(self) -> Tensor:
        """The rows that now count as mislabelled, int64 [d] on the CPU, ascending."""
        self._subset()
        dropped = self._curriculum.dropped
        return torch.arange(0, device="cpu") if dropped is None else dropped.clone()

    @property
    def epoch(self) -> int:  # type: ignore[override]
        return self._curriculum.epoch

    @property
    def seed(self) -> int:  # type: ignore[override]
        return self._curriculum.seed

    @property
    def rank(self) -> int:  # type: ignore[override]
        """Which share this process takes."""
        return self._share()[0]

    @property
    def num_replicas(self) -> int:  # type: ignore[override]
        """How many shares there are."""
        return self._share()[1]

    @property
    def num_samples(self) -> int:  # type: ignore[override]
        return len(self)

    @property
    def total_size(self) -> int:  # type: ignore[override]
        return len(self) * self.num_replicas

    def set_epoch(self, epoch: int) -> None:
        """Moves to `epoch`, and selects if its subset is not the current one. All ranks call it."""
        epoch = whole_number("epoch", epoch, 0)
        caller, clock = find_caller(self), self._clock
        if caller.count is None:
            self._move_to(epoch)
            clock.set_by_caller(epoch)
            return
        if caller.hides_state and clock.is_new:
            raise ValueError(
                f"the loader has resumed without the sampler's state; {caller.resumed}"
            )
        # The loader only counts its passes, from 0 even after a resume. All its ranks come here,
        # though the first may be the only one to make the passes.
        caller.count = epoch
        clock.note_resume(caller)
        epoch = clock.next_epoch(self.epoch, caller)
        self._move_to(self._curriculum.ranks().decide(epoch, itemgetter(0)))
        clock.rewind()
        if caller.early_loader is not None:
            caller.early_loader.load_state_dict({})  # drops the rows that it fetched ahead

    def batches(self, batch_size: int, drop_last: bool = False) -> BatchSampler:
        """A `BatchSampler` over this sampler that passes on the epoch and the state.

        Returns:
            Lists of indices, for a loader's `batch_sampler`, or its `sampler` with
            `batch_size=None`.
        """
        return batches_of(self, batch_size, drop_last)

    def weights(self, indices: Array) -> Tensor:
        """The factors for the losses of a batch, in the shape and on the device of `indices`.

        They are the module's weights times size / n. For a stratified sample,
        `(weights * losses).mean()` is then unbiased for the mean loss of all rows that are not
        dropped, or for that under `target` and `balance`.

        Returns:
            One factor for each index.

        Raises:
            TypeError: if the module gives no weights.
            ValueError: for a row that is not in the current subset.
        """
        return uncompiled(self._weights)(indices)

    def _weights(self, indices: Array) -> Tensor:
        subset = self._subset()
        if subset.weights is None:
            raise TypeError(
                f"the subset of {self._curriculum.selector.name} has no weights; leave the loss "
                "unweighted, or pass the sampler a module with weights"
            )
        self._clock.steps += 1
        device = indices.device if isinstance(indices, Tensor) else _CPU
        weights = subset.weights_of(integer_vector("indices", indices, _CPU))
        return send(weights, device, torch.get_default_dtype())

    def record(
        self, indices: Array, *, scores: Array | None = None, embeddings: Array | None = None
    ) -> None:
        """Keeps what a training step has computed, for later selections. It runs no collective.

        A row's last record counts. Rows without one get the mean score, and form one stratum.

        Args:
            indices: [m], the rows of the batch.
            scores: [m], 0 or more, if the sampler was made without `scores`.
            embeddings: [m, D], in the module's coordinates, if the sampler was made with `n`.

        Raises:
            ValueError: for an index that is out of range, or values of another length.
        """
        uncompiled(self._record)(indices, scores, embeddings)

    def _record(self, indices: Array, scores: Array | None, embeddings: Array | None) -> None:
        device = indices.device if isinstance(indices, Tensor) else _CPU
        rows = integer_vector("indices", indices, device)
        batch = read_batch(rows, scores, embeddings)
        _, shares = self._given_share or WHOLE
        if shares > 1 and not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                f"the records of num_replicas={shares} processes cannot be merged; call "
                "torch.distributed.init_process_group first"
            )
        self._clock.check_state_was_kept("its records")
        self._curriculum.record(rows, batch)

    def merge_records(self) -> None:
        """Makes `state_dict` hold the records of all ranks, for a checkpoint that one rank saves.

        All ranks call it. `set_epoch` does the same, and a call in between changes no selection.
        """
        self._curriculum.merge_records()

    def state_dict(self) -> dict[str, Any]:
        """The seed, the epoch, the subset and the records. It copies nothing, and asks no rank.

        It is the same on every rank, except for what was recorded since the last merge. As with a
        module's state, use `copy.deepcopy` to keep it in memory while the epoch goes on.

        Returns:
            Plain values and CPU tensors, except that records may be on their device until a merge.
        """
        saved = self._curriculum.saved()
        return {"format": _FORMAT, "version": _VERSION, **saved, "finished": self._clock.is_due}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resumes at the start of the saved epoch. The number of ranks may have changed.

        If that epoch's pass was finished, and `set_epoch` had not begun it, the next one follows.

        Raises:
            ValueError: if `state` is not that of such a sampler.
        """
        state = _stored.sampler_state(state)
        check_state(state, _FORMAT, _VERSION, (*self._curriculum.saved(), "finished"))
        self._curriculum = self._curriculum.loaded(state)
        self._clock.loaded(finished=bool(state["finished"]))

    def __iter__(self) -> Iterator[int]:
        return EpochIterator(self._begin_pass, self._return_to_later_epoch)

    def __len__(self) -> int:
        caller = self._meet_caller(is_pass=False)
        if not caller.reads_length:
            return self._steps(alone=True)
        if caller.epoch is not None and not (self._clock.begun and caller.epoch == self.epoch):
            self._start_at(caller.epoch)
        self._planned_steps = self._steps()
        # Already here, since Lightning hides an error that is raised as its workers start.
        self._curriculum.check_rows(caller.rows)
        return self._planned_steps

    # A pickle holds the public keywords and the state, and names no internal class.
    def __getstate__(self) -> dict[str, Any]:
        keywords = {name: getattr(self._curriculum, name) for name in KEYWORDS}
        of_run = ("_curriculum", "_clock", "_caller", "_planned_steps")
        kept = {name: value for name, value in vars(self).items() if name not in of_run}
        return {**kept, "_keywords": keywords, "_state": CoresetSampler.state_dict(self)}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        pickled = _stored.sampler_pickle(pickled)
        self._begin(Curriculum(**pickled.pop("_keywords")))
        CoresetSampler.load_state_dict(self, pickled.pop("_state"))
        self._clock.has_past = False  # a run that resumes still has to load its own state
        vars(self).update(pickled)

    def _start_at(self, epoch: int) -> None:
        """`set_epoch` for a run whose model is not ready: it selects only once rows are needed."""
        self._curriculum = self._curriculum.at(epoch)
        self._clock.set_by_caller(epoch)

    def _move_to(self, epoch: int) -> Subset:
        curriculum, length = self._curriculum.selected(epoch), self._length
        assert curriculum.subset is not None
        size = len(curriculum.subset)
        if length is not None and size > length:
            raise ValueError(
                f"the subset has {size} rows, and length={length} would drop some; pass "
                f"length={size} or more"
            )
        if length is not None and size == 0:
            raise ValueError(f"an empty subset cannot fill length={length}; leave length out")
        self._curriculum = curriculum
        return curriculum.subset

    def _subset(self) -> Subset:
        subset = self._curriculum.subset
        return self._move_to(self.epoch) if subset is None else subset

    def _meet_caller(self, *, is_pass: bool) -> Caller:
        caller = find_caller(self)
        if is_pass or caller.share is not None or caller.count is not None:
            self._caller = Caller(share=caller.share)  # without its loader
        caller.check(self.num_replicas, is_pass=is_pass)
        return caller

    def _share(self) -> tuple[int, int]:
        """Which share this process takes, and of how many."""
        if self._caller is not None:
            expected = self._caller.share
        else:  # a schedule is planned from the loader's length before accelerate gets the loader
            expected = WHOLE if expects_accelerate() else None
        follows = self._shard is None and (self._curriculum.group is None or expected == WHOLE)
        return self._given_share or (expected if expected and follows else self._share_in_group())

    def _share_in_group(self) -> tuple[int, int]:
        ranks = Ranks(self._curriculum.group, _CPU, joined=self._shard is not False)
        return ranks.rank, ranks.count

    def _steps(self, *, alone: bool = False) -> int:
        """A rank may ask for the length `alone`, say to print it."""
        length = self._length
        if length is None and alone and self._curriculum.subset is None:
            length = self._curriculum.count_alone()
        return -(-(len(self._subset()) if length is None else length) // self.num_replicas)

    def _begin_pass(self, continues: bool) -> Pass:
        caller, clock = self._meet_caller(is_pass=True), self._clock
        epoch = self.epoch if continues else clock.next_epoch(self.epoch, caller)
        if epoch != self.epoch and caller.is_alone and self._share_in_group()[1] > 1:
            raise ValueError(
                "only the first rank loads the batches, and all must begin the epoch; call "
                "sampler.set_epoch(epoch) before it"
            )
        clock.note_resume(caller)
        if epoch == 0:  # which needs no state
            clock.missing_state = None
        if self._curriculum.outlives_model:
            clock.check_state_was_kept("the subset of earlier epochs")
        trained = 0 if clock.begun and epoch == self.epoch else caller.trained_batches
        subset = self._move_to(epoch)
        steps, (rank, ranks) = self._steps(), self._share()
        self._curriculum.check_rows(caller.rows)
        if caller.keeps_length and self._planned_steps not in (None, steps):
            size, planned = len(subset), (self._planned_steps or 0) * ranks
            raise ValueError(
                f"the subset now has {size} rows, but the trainer read the length once, and plans "
                f"each epoch for {planned}; pass length={max(size, planned)} or more to the sampler"
            )
        shuffle = self._curriculum.generator(epoch, SHUFFLE) if self.shuffle else None
        rows = subset.share(rank, steps, ranks, shuffle).tolist()
        # Beside a longer loader, this one may have begun again within the epoch.
        size = caller.batch_size or 0
        first = trained % -(-steps // size) * size if size and steps else 0
        return Pass(rows, ranks, first, clock.pass_begins(caller))

    def _return_to_later_epoch(self) -> bool:
        # A StatefulDataLoader loads its state when a pass begins, and so after `set_epoch`. If it
        # was saved at the end of an epoch, that would bring the finished epoch back.
        epoch = self._clock.displaced
        if epoch is None or epoch <= self.epoch:
            return False
        self._start_at(epoch)
        return True


def _read_classes(name: str, classes: Any) -> Tensor:
    classes = read_labels(classes, _CPU, name).clamp_min(-1)
    names, numbers = classes.unique(return_inverse=True)
    return numbers - (names < 0).sum()


def _read_target(target: Any) -> Tensor:
    target = to_tensor("target", target)
    return read_scores(target, target.shape, _CPU, name="target")


def _read_share(rank: Any, num_replicas: Any, shard: bool | None) -> tuple[int, int] | None:
    if rank is None and num_replicas is None:
        return None
    if rank is None or num_replicas is None:
        raise TypeError("rank and num_replicas go together; pass both, or neither")
    share = whole_number("rank", rank, 0), whole_number("num_replicas", num_replicas, 1)
    if rank >= num_replicas:
        raise ValueError(f"rank={rank} is too large; pass one below num_replicas={num_replicas}")
    if shard is False:
        raise ValueError("shard=False gives every rank all rows; leave it out, or rank")
    return share
