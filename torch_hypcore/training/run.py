"""What the sampler knows of the run that it serves, and the runs that it must refuse."""

from __future__ import annotations

from dataclasses import dataclass

from .callers import WHOLE, Caller, expects_accelerate
from .clock import Clock
from .settings import Settings

_WRAPPED_IN_MID_EPOCH = (
    "Lightning resumes in mid-epoch, and a wrapper around the sampler would give rows again that "
    "were trained on; pass the loader the sampler, or sampler.batches(batch_size)"
)


@dataclass
class Run:
    clock: Clock
    length: int | None = None  # as a trainer read it, for all epochs
    last_caller: Caller | None = None  # that said which share it expects, or made a pass
    missing_state: str | None = None  # the cure, if the run has resumed without the sampler

    def loaded(self, *, finished: bool) -> None:
        self.clock.loaded(finished=finished)
        self.missing_state = None

    def expected_share(self) -> tuple[int, int] | None:
        if self.last_caller is not None:
            return self.last_caller.share
        # A schedule is planned from the loader's length before accelerate gets the loader.
        return WHOLE if expects_accelerate() else None

    def note_share(self, caller: Caller, settings: Settings, *, is_pass: bool) -> None:
        if is_pass or caller.share is not None or caller.count is not None:
            self.last_caller = Caller(share=caller.share)
        if caller.deals and settings.share(caller.share)[1] > 1:
            raise ValueError(
                f"{caller.deals} shares out rows that the sampler has already shared out, which "
                "would lose most of them; leave out shard=True, rank and num_replicas"
            )
        if caller.deals and caller.trained_batches:
            raise ValueError(_WRAPPED_IN_MID_EPOCH)

    def check_epoch_is_known(self, caller: Caller) -> None:
        if caller.hides_state and self.clock.is_new:
            raise ValueError(
                f"the loader has resumed without the sampler's state; {caller.resumed}"
            )
        self._note_resume(caller)

    def check_loader(self, caller: Caller, settings: Settings, epoch: int, *, moves: bool) -> None:
        """Before a pass in `epoch`, to which the sampler `moves` only now."""
        if caller.hides_state and caller.share != WHOLE:
            raise ValueError(
                "a BatchSampler hides the sampler's state from the StatefulDataLoader, which would "
                "resume in the wrong epoch; pass sampler.batches(batch_size) in its place"
            )
        if moves and caller.is_alone and settings.share(None)[1] > 1:
            raise ValueError(
                "only the first rank loads the batches, and all must begin the epoch; call "
                "sampler.set_epoch(epoch) before it"
            )
        if caller.trained_batches and caller.batch_size is None and not caller.saves_state:
            raise ValueError(_WRAPPED_IN_MID_EPOCH)
        self._note_resume(caller)
        if epoch == 0:  # which needs no state
            self.missing_state = None
        if settings.outlives_model():
            self.check_state_was_kept("the subset of earlier epochs")

    def _note_resume(self, caller: Caller) -> None:
        if not self.clock.has_past:
            self.missing_state = self.missing_state or caller.resumed

    def check_state_was_kept(self, what: str) -> None:
        if self.missing_state is not None:
            raise ValueError(
                f"the run has resumed without the sampler's state, and so without {what}; "
                f"{self.missing_state}"
            )

    def check_length(self, caller: Caller, steps: int, ranks: int, size: int) -> None:
        if caller.keeps_length and self.length is not None and steps != self.length:
            planned = self.length * ranks
            raise ValueError(
                f"the subset now has {size} rows, but the trainer read the length once, and plans "
                f"each epoch for {planned}; pass length={max(size, planned)} or more to the sampler"
            )
