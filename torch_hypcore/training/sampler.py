"""`CoresetSampler`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler

from .._util.checks import integer_vector, whole_number
from .._util.devices import send, uncompiled
from .callers import find_caller
from .clock import Clock
from .coordinator import Coordinator
from .iterator import EpochIterator, Pass, batches_of
from .records import Records
from .run import Run
from .settings import Settings
from .state import SHUFFLE, State, read_state
from .subset import Subset

Array = Tensor | np.ndarray

_EPOCHS_PER_RECORDED_TREE = 3  # an epoch renews only a part of the recorded embeddings
_CPU = torch.device("cpu")
_UNPICKLED = ("_coordinator", "_run")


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
        n: in place of `embeddings`, the number of items, for a `HyperbolicStratifiedSample`. The
            first epoch is a uniform draw, and later ones use what was passed to `record`.
        scores: [n], how much each row matters, or a function that returns that.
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
        if reorder_every is None:
            reorder_every = 1 if n is None else _EPOCHS_PER_RECORDED_TREE
        self._settings = Settings(
            module,
            embeddings,
            n,
            scores,
            every,
            reorder_every,
            length,
            shuffle,
            group,
            shard,
            rank,
            num_replicas,
        ).checked()
        self._begin(State(whole_number("seed", seed, 0), 0, Records(), n=self._settings.n))

    def _begin(self, state: State) -> None:
        self._state, self._coordinator = state, Coordinator(self._settings)
        self._run = Run(Clock(finished=state.finished))

    @property
    def indices(self) -> Tensor:
        """The current subset of all ranks, int64 [m] on the CPU, in the order picked."""
        return self._subset().indices.clone()

    @property
    def epoch(self) -> int:  # type: ignore[override]
        return self._state.epoch

    @property
    def seed(self) -> int:  # type: ignore[override]
        return self._state.seed

    @property
    def shuffle(self) -> bool:  # type: ignore[override]
        return self._settings.shuffle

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
        caller = find_caller(self)
        if caller.count is None:
            self._move_to(epoch)
            self._run.clock.set_by_caller(epoch)
            return
        # The loader only counts its passes, from 0 even after a resume. All its ranks come here,
        # though the first may be the only one to make the passes.
        caller.count = epoch
        self._run.check_epoch_is_known(caller)
        self._move_to(self._coordinator.agreed(self._run.clock.next_epoch(self.epoch, caller)))
        self._run.clock.rewind()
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
        `(weights * losses).mean()` is then unbiased for the mean loss of all rows.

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
                f"the subset of {self._coordinator.selector.name} has no weights; leave the loss "
                "unweighted, or pass the sampler a HyperbolicStratifiedSample"
            )
        self._run.clock.steps += 1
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
        batch = self._settings.batch(self._coordinator.selector, rows, scores, embeddings)
        self._run.check_state_was_kept("its records")
        self._coordinator.record(self._state, rows, batch)

    def merge_records(self) -> None:
        """Makes `state_dict` hold the records of all ranks, for a checkpoint that one rank saves.

        All ranks call it. `set_epoch` does the same, and a call in between changes no selection.
        """
        self._coordinator.merge(self._state)

    def state_dict(self) -> dict[str, Any]:
        """The seed, the epoch, the subset and the records. It copies nothing, and asks no rank.

        It is the same on every rank, except for what was recorded since the last merge. As with a
        module's state, use `copy.deepcopy` to keep it in memory while the epoch goes on.

        Returns:
            Plain values and CPU tensors.
        """
        return self._state._replace(finished=self._run.clock.is_due).saved()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resumes at the start of the saved epoch. The number of ranks may have changed.

        If that epoch's pass was finished, and `set_epoch` had not begun it, the next one follows.

        Raises:
            ValueError: if `state` is not that of such a sampler.
        """
        loaded, n = read_state(state), self._settings.n
        if n is not None and loaded.n not in (None, n):
            raise ValueError(f"state is for {loaded.n} rows, not for n={n}; pass n={loaded.n}")
        self._state = loaded if n is None else loaded._replace(n=n)
        self._coordinator = Coordinator(self._settings)
        self._run.loaded(finished=loaded.finished)

    def __iter__(self) -> Iterator[int]:
        return EpochIterator(self._begin_pass, self._return_to_later_epoch)

    def __len__(self) -> int:
        caller = find_caller(self)
        self._run.note_share(caller, self._settings, is_pass=False)
        is_under_way = self._run.clock.begun and caller.epoch == self.epoch
        if caller.reads_length and caller.epoch is not None and not is_under_way:
            self._start_at(caller.epoch)
        steps = self._steps(alone=not caller.reads_length)
        if caller.reads_length:
            self._run.length = steps
            # Already here, since Lightning hides an error that is raised as its workers start.
            self._check_rows(caller.rows)
        return steps

    # A pickle holds the public keywords and the state, and names no internal class.
    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name not in _UNPICKLED}
        return {**kept, "_settings": self._settings._asdict(), "_state": self.state_dict()}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        pickled = dict(pickled)
        if "_settings" in pickled:
            settings, state = pickled.pop("_settings"), read_state(pickled.pop("_state"))
        else:  # of version 0.1.0
            names = ("module", "embeddings", "every", "shuffle", "group")
            settings = {name: pickled.pop(f"_{name}") for name in names}
            seed, epoch, indices = map(pickled.pop, ("_seed", "_epoch", "_indices"))
            state = State(seed, epoch, Records(), None if indices is None else Subset(indices))
        vars(self).update(pickled, _settings=Settings(**settings))
        self._begin(state)

    # For the integrations.

    def _start_at(self, epoch: int) -> None:
        """`set_epoch` for a run whose model is not ready: it selects only once rows are needed."""
        self._state = self._at(epoch)
        self._run.clock.set_by_caller(epoch)

    def _adopt(self) -> None:
        """Lets a run resume without a state, since an integration saves one from now on."""
        self._run.clock.has_past = True

    def _is_planned_for(self) -> bool:
        """Whether a trainer has read the length."""
        return self._run.length is not None

    def _check_rows(self, rows: int | None) -> None:
        n = self._settings.rows() if self._state.n is None else self._state.n
        if rows is not None and n not in (None, rows):
            raise ValueError(
                f"the sampler draws from {n} rows, but the data set has {rows}; pass n={rows}, or "
                "one embedding for each item"
            )

    def _stop_sharding(self) -> None:
        self._settings = self._settings._replace(shard=False, rank=None, num_replicas=None)

    def _has_weights(self) -> bool:
        return self._subset().weights is not None

    def _takes_records_of(self, name: str) -> bool:
        return self._settings.refusal(self._coordinator.selector, name) is None

    # Selection.

    def _at(self, epoch: int) -> State:
        """The state for `epoch`, without a subset if that needs a new one."""
        state, every = self._state, self._settings.every
        if epoch == state.epoch:
            return state
        subset = state.subset if epoch // every == state.epoch // every else None
        # New records, so that the states of the epoch that ends stay as they are.
        records = Records(state.records.state, state.records.origin)
        return state._replace(epoch=epoch, subset=subset, records=records)

    def _move_to(self, epoch: int) -> None:
        if self._state.records.origin["rank"] not in (None, self._coordinator.place()):
            raise ValueError(
                "the loaded state holds the last records of only one rank; have all ranks call "
                "merge_records() before one saves, as CoresetCallback does under Lightning, or "
                "call it after loading to go on without the others"
            )
        if epoch != self.epoch:
            self.merge_records()
        state = self._at(epoch)
        if self._coordinator.has_selected_alone():
            state = state._replace(subset=None, strata=None)
        self._state = self._coordinator.selected(state) if state.subset is None else state

    def _subset(self) -> Subset:
        if self._state.subset is None:
            self._move_to(self.epoch)
        assert self._state.subset is not None
        return self._state.subset

    # Iteration.

    def _share(self) -> tuple[int, int]:
        return self._settings.share(self._run.expected_share())

    def _steps(self, *, alone: bool = False) -> int:
        """A rank may ask for the length `alone`, say to print it."""
        length = self._settings.length
        if length is None and alone and self._state.subset is None:
            length = self._coordinator.size_alone(self._state)
        return -(-(len(self._subset()) if length is None else length) // self.num_replicas)

    def _begin_pass(self, continues: bool) -> Pass:
        caller, run = find_caller(self), self._run
        run.note_share(caller, self._settings, is_pass=True)
        epoch = self.epoch if continues else run.clock.next_epoch(self.epoch, caller)
        run.check_loader(caller, self._settings, epoch, moves=epoch != self.epoch)
        trained = 0 if run.clock.begun and epoch == self.epoch else caller.trained_batches
        self._move_to(epoch)
        subset, steps, (rank, ranks) = self._subset(), self._steps(), self._share()
        self._check_rows(caller.rows)
        self._settings.check_length(len(subset))
        run.check_length(caller, steps, ranks, len(subset))
        shuffle = self._state.generator(epoch, SHUFFLE) if self.shuffle else None
        rows = subset.share(rank, steps, ranks, shuffle).tolist()
        # Beside a longer loader, this one may have begun again within the epoch.
        size = caller.batch_size or 0
        first = trained % -(-steps // size) * size if size and steps else 0
        return Pass(rows, ranks, first, run.clock.pass_begins(caller))

    def _return_to_later_epoch(self) -> bool:
        # A StatefulDataLoader loads its state when a pass begins, and so after `set_epoch`. If it
        # was saved at the end of an epoch, that would bring the finished epoch back.
        epoch = self._run.clock.displaced
        if epoch is None or epoch <= self.epoch:
            return False
        self._start_at(epoch)
        return True
