"""`CoresetSampler` in the Trainer of transformers."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..training import Indexed
from ..training.sampler import CoresetSampler
from ._row_losses import BatchLoss, Formula, Prediction, split, usual_terms

try:
    from transformers import DataCollatorWithFlattening, Trainer, TrainerCallback
    from transformers.trainer_utils import get_last_checkpoint
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"{error}; pip install transformers accelerate", name=error.name
    ) from error

__all__ = ["CoresetTrainer"]

_INDICES, _LENGTHS = "coreset_indices", "coreset_lengths"  # the keys of a batch
_STATE_FILE = "coreset_sampler.pt"


class CoresetTrainer(Trainer):
    """A Trainer that draws its rows from `sampler`. As a first base, it mixes into any other.

    It turns the sampler's own sharing out off, sets its epoch, and saves it in each checkpoint. If
    the module gives weights, the loss is the Trainer's own with each row's part times its weight.
    A loss that cannot be split into rows raises, unless `row_losses` is overridden. Each step
    records `row_scores` and `row_embeddings` where the sampler has none of its own.

    >>> from transformers import Seq2SeqTrainer
    >>> class MyTrainer(CoresetTrainer, Seq2SeqTrainer):
    ...     def row_embeddings(self, outputs):
    ...         return outputs.encoder_last_hidden_state[:, 0].float().renorm(2, 0, 0.99)
    """

    def __init__(self, *args: Any, sampler: CoresetSampler, **keywords: Any) -> None:
        if not isinstance(sampler, CoresetSampler):
            raise TypeError(f"sampler is a {type(sampler).__name__}; pass a CoresetSampler")
        super().__init__(*args, **keywords)
        sampler._shard, sampler._given_share = False, None  # accelerate deals out the batches
        self.sampler = sampler
        self._first_sampler_state = copy.deepcopy(sampler.state_dict()) if self.model_init else None
        self._ruled_out: set[Formula] = set()  # as this model's loss
        self._lengths: Tensor | None = None  # of the rows of this batch, if they are packed
        self._weighted = False  # whether this step's loss got its weights
        self.add_callback(_EpochSetter(sampler))

    def row_losses(self, outputs: Any, labels: Tensor) -> Tensor:
        """[m], whose mean is the batch's ordinary loss. Override it for a loss of your own.

        The loss is then the mean of the weights times these, and the model's `loss` is not used.
        By default they are the cross-entropy of `outputs["logits"]` for classes, tokens or spans,
        the binary cross-entropy or the squared error, whichever the model computes.
        """
        terms = usual_terms(self._prediction(outputs, labels))
        if terms is None:
            raise self._unknown_loss()
        return terms.row_losses()

    def row_scores(self, outputs: Any, labels: Tensor, losses: Tensor) -> Tensor | None:
        """[m], to record. By default 1 − exp(−loss): the probability of the wrong classes."""
        return -torch.expm1(-losses.clamp_min(0))

    def row_embeddings(self, outputs: Any) -> Tensor | None:
        """[m, D] in the module's coordinates, to record. By default `outputs["embeddings"]`."""
        return outputs.get("embeddings") if isinstance(outputs, Mapping) else None

    def train(
        self, resume_from_checkpoint: str | bool | None = None, *args: Any, **keywords: Any
    ) -> Any:
        # The Trainer reads the length before it loads any state of its own.
        folder = resume_from_checkpoint
        if folder is True:
            folder = get_last_checkpoint(self.args.output_dir)
        self._ruled_out.clear()
        if folder:
            self._load_sampler(Path(folder))
        else:
            if self._first_sampler_state is not None:  # a new model, to which no record applies
                self.sampler.load_state_dict(self._first_sampler_state)
            self.sampler._start_at(0)
        return super().train(resume_from_checkpoint, *args, **keywords)

    def get_train_dataloader(self) -> DataLoader[Any]:
        dataset: Any = self.train_dataset  # type: ignore[has-type]
        collator: Any = self.data_collator  # type: ignore[has-type]
        if dataset is None:
            return super().get_train_dataloader()
        if (strategy := self.args.train_sampling_strategy) != "random":
            raise ValueError(
                f'train_sampling_strategy="{strategy}" cannot apply, since the sampler orders the '
                "rows; leave it out"
            )
        # The indices go round the collator, which drops or pads whatever column it does not know.
        indexed = Indexed(dataset)
        self.sampler._curriculum.check_rows(len(indexed))
        self.train_dataset = indexed
        collate = self._get_collator_with_removed_columns(collator, description="training")
        packs = isinstance(collator, DataCollatorWithFlattening)
        self.data_collator = partial(_collate_with_indices, collate, packs)
        try:
            return super().get_train_dataloader()
        finally:
            self.train_dataset, self.data_collator = dataset, collator

    def training_step(self, *args: Any, **keywords: Any) -> Tensor:
        self._weighted = False
        loss: Tensor = super().training_step(*args, **keywords)
        if not self._weighted and self.sampler._subset().weights is not None:
            raise TypeError(
                f"{type(self).__name__} computes its loss without CoresetTrainer.compute_loss, and "
                "so without the weights; override row_losses(outputs, labels) instead, and make "
                "CoresetTrainer the first base"
            )
        return loss

    def compute_loss(
        self,
        model: nn.Module,
        inputs: dict[str, Any],
        return_outputs: bool = False,
        num_items_in_batch: Any = None,
    ) -> Any:
        indices, self._lengths = inputs.pop(_INDICES, None), inputs.pop(_LENGTHS, None)
        if indices is None or self.sampler._subset().weights is None:
            return super().compute_loss(model, inputs, return_outputs, num_items_in_batch)
        labels, weights = self._labels(inputs), self.sampler.weights(indices)
        overridden = getattr(self.row_losses, "__func__", None) is not CoresetTrainer.row_losses
        weigh = self._weigh_row_losses if overridden else self._weigh_own_loss
        loss, outputs, losses = weigh(model, inputs, labels, weights, num_items_in_batch)
        self._record(indices, outputs, labels, losses.detach())
        self._lengths, self._weighted = None, True
        return (loss, outputs) if return_outputs else loss

    def _weigh_own_loss(
        self, model: nn.Module, inputs: dict[str, Any], labels: Tensor, weights: Tensor, items: Any
    ) -> tuple[Tensor, Any, Tensor]:
        if self._lengths is None and isinstance(labels, Tensor) and len(labels) != len(weights):
            raise ValueError(
                f"{type(self.data_collator).__name__} made {len(labels)} rows of labels from "
                f"{len(weights)} items, so the weights fit no row; use a collator that pads, or "
                "DataCollatorWithFlattening"
            )
        loss, outputs = super().compute_loss(
            model, inputs, return_outputs=True, num_items_in_batch=items
        )
        devices = max(self.args.n_gpu, self.accelerator.num_processes // self.get_tp_size())
        target = BatchLoss(loss, items, devices)
        if (found := split(self._prediction(outputs, labels), target, self._ruled_out)) is None:
            raise self._unknown_loss()
        terms, parts = found
        # As a correction, it leaves the Trainer's loss exactly as it is where the weights are 1.
        loss = loss.mean() + ((weights.to(parts.device) - 1) * parts).sum().to(loss.device)
        return loss, outputs, terms.row_losses()

    def _weigh_row_losses(
        self, model: nn.Module, inputs: dict[str, Any], labels: Tensor, weights: Tensor, items: Any
    ) -> tuple[Tensor, Any, Tensor]:
        outputs = model(**inputs)  # with the labels, from which a decoder makes its inputs
        losses = self.row_losses(outputs, labels)
        if losses.shape != weights.shape:
            packed = "" if self._lengths is None else ", which DataCollatorWithFlattening packed"
            raise ValueError(
                f"row_losses gave shape {tuple(losses.shape)} for {len(weights)} rows{packed}; "
                'return one loss a row, as reduction="none" does'
            )
        loss = (weights.to(losses.device) * losses).mean()
        if self._expects_accumulated_share(items):
            loss = loss / self.current_gradient_accumulation_steps
        return loss, outputs, losses

    def _labels(self, inputs: dict[str, Any]) -> Any:
        if "labels" in inputs:
            return inputs["labels"]
        if "start_positions" in inputs and "end_positions" in inputs:
            return torch.column_stack([inputs["start_positions"], inputs["end_positions"]])
        if len(self.label_names) == 1 and self.label_names[0] in inputs:
            return inputs[self.label_names[0]]
        raise ValueError(
            f"weights need one loss for each row, but {type(self.model).__name__} gets only "
            f'{sorted(inputs)}; have the collator give "labels"'
        )

    def _prediction(self, outputs: Any, labels: Tensor) -> Prediction:
        smooths = self.label_smoother is not None and self.compute_loss_func is None
        smoothing = self.label_smoother.epsilon if smooths else 0.0
        return Prediction(self.model, outputs, labels, self._lengths, smoothing)

    def _unknown_loss(self) -> TypeError:
        source = "" if self.compute_loss_func is None else " under this compute_loss_func"
        return TypeError(
            f"weights need one loss for each row, but the loss of {type(self.model).__name__}"
            f'{source} is not just the cross-entropy or squared error of outputs["logits"]; '
            "override row_losses(outputs, labels) to give each row's loss, with any further term"
        )

    def _expects_accumulated_share(self, num_items_in_batch: Any) -> bool:
        """Whether the Trainer leaves it to `compute_loss` to divide by the accumulation steps."""
        if (declared := getattr(self, "loss_is_scaled_for_ga", None)) is not None:
            return declared
        counts_items = self.model_accepts_loss_kwargs and num_items_in_batch is not None
        return counts_items or self.compute_loss_func is not None

    @torch.no_grad()
    def _record(self, indices: Tensor, outputs: Any, labels: Tensor, losses: Tensor) -> None:
        refuses = self.sampler._curriculum.refusal_to_record
        scores = None if refuses("scores") else self.row_scores(outputs, labels, losses)
        embeddings = None if refuses("embeddings") else self.row_embeddings(outputs)
        if scores is not None or embeddings is not None:
            self.sampler.record(indices, scores=scores, embeddings=embeddings)

    def _get_train_sampler(self, *args: Any, **keywords: Any) -> CoresetSampler:
        return self.sampler

    def _save_rng_state(self, output_dir: str) -> None:
        # Every rank gets here, for each checkpoint that a run can resume from.
        super()._save_rng_state(output_dir)
        self.sampler.merge_records()
        if self.args.should_save:
            torch.save(self.sampler.state_dict(), Path(output_dir, _STATE_FILE))

    def _load_sampler(self, folder: Path) -> None:
        if not (folder / _STATE_FILE).is_file():
            raise ValueError(
                f"{folder} holds no {_STATE_FILE}, so the rows and records of its run are unknown; "
                "resume from a checkpoint that CoresetTrainer saved without save_only_model, or "
                "load the model from it and call train() without resume_from_checkpoint"
            )
        state = torch.load(folder / _STATE_FILE, map_location="cpu", weights_only=True)
        self.sampler.load_state_dict(state)
        self.sampler._start_at(self.sampler.epoch)


class _EpochSetter(TrainerCallback):
    """The loader's own `set_epoch` does not reach the sampler once it skips batches on a resume."""

    def __init__(self, sampler: CoresetSampler) -> None:
        self._sampler, self._epoch = sampler, 0

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._epoch = int(state.epoch or 0)

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._sampler.set_epoch(self._epoch)
        self._epoch += 1


def _collate_with_indices(collate: Callable[..., Any], packs: bool, pairs: list[Any]) -> Any:
    indices, items = zip(*pairs, strict=True)
    batch = {**collate(list(items)), _INDICES: torch.tensor(indices, device="cpu")}
    if packs:
        batch[_LENGTHS] = torch.tensor([len(item["input_ids"]) for item in items], device="cpu")
    return batch
