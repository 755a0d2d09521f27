"""Splits a model's loss, which is one number for a batch, into the parts of the batch's rows.

Neither the class of a model nor its configuration tells which loss it computes. So each usual loss
that fits the shapes is computed, and compared with the model's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

_IGNORED = -100  # the label of a token without a loss
_FINEST_TOLERANCE = 1e-4  # of a loss, relative: the same terms may be summed in another order
_PARALLEL = 0.999  # the cosine above which two gradients are those of one loss
# How the outputs of a mixture of experts name a term, and how the model names its factor.
_ROUTER_TERMS = {
    "aux_loss": ("router_aux_loss_coef", "aux_loss_coef"),
    "z_loss": ("router_z_loss_coef",),
}


class Prediction(NamedTuple):
    """What a model made of m rows, and what it should have."""

    model: nn.Module
    outputs: Any
    labels: Tensor
    lengths: Tensor | None  # [m], if the rows are packed into one sequence
    smoothing: float


class Terms(NamedTuple):
    """For each row, the sum [m] and the number [m] of the terms of a loss."""

    sums: Tensor
    counts: Tensor

    def row_losses(self) -> Tensor:
        """[m], whose mean is that of all terms."""
        return self.sums * len(self.sums) / self.counts.sum().clamp_min(1)


class BatchLoss(NamedTuple):
    """The loss to match, and what may have gone into it besides the terms."""

    loss: Tensor  # one number, or under DataParallel one for each replica
    items: Tensor | int | None = None  # the labels of all the batches of an update
    devices: int = 1  # a factor that undoes the mean over them


Formula = Callable[[Prediction], Terms]


def split(
    batch: Prediction, target: BatchLoss, ruled_out: set[Formula]
) -> tuple[Terms, Tensor] | None:
    """The terms, and each row's part [m] of the target. None if no formula gives that.

    It skips the formulas that earlier batches have `ruled_out`, and adds to them.
    """
    formulas = [one for one in _fitting(batch) if one not in ruled_out]
    if len(formulas) > 1 and (left := _best(formulas, batch, target)):
        ruled_out |= set(formulas) - set(left)
        formulas = left
    if not formulas:
        return None
    terms = formulas[0](batch)
    scale, error = _nearest_scale(terms, batch, target)
    return None if error > 1 else (terms, scale * terms.sums)


def usual_terms(batch: Prediction) -> Terms | None:
    """The terms of the logits' usual loss, whatever the model adds. None if no formula fits."""
    formulas = _fitting(batch)
    if len(formulas) > 1 and (loss := batch.outputs.get("loss")) is not None:
        plain = batch._replace(smoothing=0.0)  # which only the Trainer applies
        formulas = _best(formulas, plain, BatchLoss(loss)) or _parallel(formulas, plain, loss)
    return formulas[0](batch) if formulas else None


# Telling the formulas apart.


def _router_loss(model: nn.Module, outputs: Mapping[str, Any]) -> Tensor | float:
    """What a mixture of experts adds to its loss. It belongs to the batch, and to no row."""
    config = getattr(model, "config", None)
    owners = model, config, getattr(config, "text_config", None)
    total: Tensor | float = 0.0
    for key, value in outputs.items():
        for term, names in _ROUTER_TERMS.items():
            if key.endswith(term) and isinstance(value, Tensor):
                factors = (
                    getattr(one, name) for one in owners for name in names if hasattr(one, name)
                )
                total = total + next(factors, 1.0) * value.detach().float().mean()
    return total


def _fitting(batch: Prediction) -> list[Formula]:
    """The formulas that the shapes allow. The likeliest is first, for when nothing else decides."""
    model, outputs, labels = batch.model, batch.outputs, batch.labels
    if not isinstance(outputs, Mapping) or not isinstance(labels, Tensor):
        return []
    if "start_logits" in outputs and labels.shape[1:] == (2,):
        return [_spans]
    logits, config = outputs.get("logits"), getattr(model, "config", None)
    if not isinstance(logits, Tensor) or len(logits) != len(labels):
        return []
    if logits.numel() == labels.numel():
        problem = getattr(config, "problem_type", None)
        if problem == "multi_label_classification":
            return [_several_labels, _squares]
        if problem == "regression" or logits.numel() == len(logits):
            return [_squares, _several_labels]
        return [_probabilities, _several_labels, _squares]
    if labels.is_floating_point():
        return []
    # A prompt or an image may come before the labelled tokens.
    if logits.dim() == 3 and labels.dim() == 2 and labels.shape[1] <= logits.shape[1]:
        generates = hasattr(model, "can_generate") and model.can_generate()  # type: ignore[operator]
        causal = generates and not getattr(config, "is_encoder_decoder", False)
        return [_next_tokens, _tokens] if causal else [_tokens, _next_tokens]
    return [_classes] if logits.shape[:-1].numel() == labels.numel() else []


def _best(formulas: list[Formula], batch: Prediction, target: BatchLoss) -> list[Formula]:
    """Those that give the target, the nearest first."""
    with torch.no_grad():
        errors = {one: _nearest_scale(one(batch), batch, target)[1] for one in formulas}
    near = sorted((one for one in formulas if errors[one] <= 1), key=errors.__getitem__)
    # An untrained model is as wrong about one token as about the next, but its gradient differs.
    return _parallel(near, batch, target.loss) if len(near) > 1 else near


def _nearest_scale(terms: Terms, batch: Prediction, target: BatchLoss) -> tuple[Tensor, float]:
    """The factors [m] that best turn the sums into the target, and the error in tolerances."""
    sums, loss = terms.sums.detach(), target.loss.detach()
    replicas = terms.counts.to(sums.dtype).chunk(loss.numel())
    # A model may divide by the terms of its batch, by the rows, by nothing, or by `items`.
    divisors = [
        torch.cat([counts.sum().clamp_min(1).expand_as(counts) for counts in replicas]),
        torch.cat([torch.full_like(counts, len(counts)) for counts in replicas]),
        torch.ones_like(sums),
    ]
    if target.items is not None:
        divisors.append(torch.as_tensor(target.items).to(sums).flatten()[0].expand_as(sums))
    scales = 1 / (len(replicas) * torch.stack(divisors).clamp_min(1))
    totals = (scales * sums).sum(1)
    # A loss that is computed outside the model, as with label smoothing, leaves the router out.
    with_router = totals + torch.as_tensor(_router_loss(batch.model, batch.outputs)).to(totals)
    totals, scales = torch.cat([totals, with_router]), scales.repeat(2, 1)
    totals = torch.cat([totals, totals * target.devices])
    scales = torch.cat([scales, scales * target.devices])

    logits = batch.outputs.get("logits", loss)
    rounding = max(torch.finfo(one.dtype).eps for one in (loss, logits))
    loss = loss.to(sums).mean()
    tolerance = max(4 * rounding, _FINEST_TOLERANCE) * (loss.abs() + 0.1)
    errors = ((totals - loss).abs() / tolerance).nan_to_num(math.inf)
    # A loss that is not finite, after an overflow or without any label, speaks against no formula.
    error, nearest = errors.where(loss.isfinite(), 0).min(0)
    return scales[nearest], error.item()


def _parallel(formulas: list[Formula], batch: Prediction, loss: Tensor) -> list[Formula]:
    """Those that move the logits as `loss` does, or all of them if that cannot be seen."""
    logits = batch.outputs["logits"]
    # Across ranks, a hook on the logits may start a collective that no other rank joins.
    across_ranks = torch.distributed.is_available() and torch.distributed.is_initialized()
    if across_ranks or not (
        torch.is_grad_enabled() and loss.requires_grad and logits.requires_grad
    ):
        return formulas

    def direction(value: Tensor) -> Tensor:
        (slope,) = torch.autograd.grad(
            value.sum(), logits, retain_graph=True, materialize_grads=True
        )
        return functional.normalize(slope.flatten().float(), dim=0)

    if not (own := direction(loss)).any():  # the logits are a copy, as under mixed precision
        return formulas
    found = [one for one in formulas if (own * direction(one(batch).sums)).sum() > _PARALLEL]
    return found or formulas


# The formulas.


def _classes(batch: Prediction) -> Terms:
    """A label that names no class does not count."""
    logits = _precise(batch.outputs["logits"]).flatten(0, -2)
    labels = batch.labels.to(logits.device, torch.int64).flatten()
    counted = (labels >= 0) & (labels < logits.shape[-1])
    losses = functional.cross_entropy(
        logits, labels.where(counted, _IGNORED), reduction="none", label_smoothing=batch.smoothing
    )
    return _by_row(batch, losses, counted)


def _tokens(batch: Prediction, ahead: int = 0) -> Terms:
    prefix = batch.outputs["logits"].shape[1] - batch.labels.shape[1]
    labels = functional.pad(batch.labels, (prefix, ahead), value=_IGNORED)[:, ahead:]
    return _classes(batch._replace(labels=labels))


def _next_tokens(batch: Prediction) -> Terms:
    return _tokens(batch, ahead=1)


def _spans(batch: Prediction) -> Terms:
    """The starts and the ends of answers are averaged apart. One beyond the text does not count."""
    starts, ends = (
        _classes(batch._replace(outputs={"logits": logits}, labels=labels, smoothing=0.0))
        for logits, labels in (
            (batch.outputs["start_logits"], batch.labels[:, 0].clamp_min(0)),
            (batch.outputs["end_logits"], batch.labels[:, 1].clamp_min(0)),
        )
    )
    return _by_row(batch, (starts.row_losses() + ends.row_losses()) / 2)


def _probabilities(batch: Prediction) -> Terms:
    logits, labels = (one.flatten(0, -2) for one in _alike(batch))
    losses = functional.cross_entropy(
        logits, labels, reduction="none", label_smoothing=batch.smoothing
    )
    return _by_row(batch, losses)


def _several_labels(batch: Prediction) -> Terms:
    return _by_row(
        batch, functional.binary_cross_entropy_with_logits(*_alike(batch), reduction="none")
    )


def _squares(batch: Prediction) -> Terms:
    return _by_row(batch, functional.mse_loss(*_alike(batch), reduction="none"))


def _alike(batch: Prediction) -> tuple[Tensor, Tensor]:
    logits = _precise(batch.outputs["logits"])
    return logits, batch.labels.to(logits).reshape_as(logits)


def _precise(logits: Tensor) -> Tensor:
    return logits.to(torch.promote_types(logits.dtype, torch.float32))


def _by_row(batch: Prediction, losses: Tensor, counted: Tensor | None = None) -> Terms:
    def sums(values: Tensor) -> Tensor:
        if batch.lengths is None:
            return values.reshape(len(batch.labels), -1).sum(1)
        tokens = values.reshape(batch.labels.shape[1], -1)
        return torch.stack([row.sum() for row in tokens.split(batch.lengths.tolist())])

    return Terms(sums(losses), sums(torch.ones_like(losses) if counted is None else counted))
