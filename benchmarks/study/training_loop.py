"""Trains the classifier on whichever rows a function gives for each epoch."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from .classifier import Classifier
from .fashion import Images, Split

BATCH_SIZE = 64
_LEARNING_RATE, _PEAK_RATE = 1e-3, 2e-3  # without a schedule, and with one
_ROWS_AT_ONCE = 4096

# From the epoch and the model to the rows, in the order of training, and their losses' factors.
Draw = Callable[[int, Classifier], tuple[Tensor, Tensor]]
# Is told each batch's rows, embeddings and losses.
Record = Callable[[Tensor, Tensor, Tensor], object]


class Outcome(NamedTuple):
    accuracy: float  # on the test images, in percent
    seconds: float  # of CPU time, with drawing and without testing


def train(
    data: Images, draw: Draw, epochs: int, seed: int, record: Record | None = None
) -> Outcome:
    """With a cosine schedule that ends with the last epoch."""
    images, classes = data.train
    model = new_model(data, seed)
    optimizer, start = new_optimizer(model), time.process_time()
    for epoch in range(epochs):
        batches = list(zip(*(part.split(BATCH_SIZE) for part in draw(epoch, model)), strict=True))
        for step, (batch, weights) in enumerate(batches):
            done = (epoch + step / len(batches)) / epochs
            optimizer.param_groups[0]["lr"] = _PEAK_RATE * (1 + math.cos(math.pi * done)) / 2
            points, logits = model(images[batch])
            losses = cross_entropy(logits, classes[batch], reduction="none")
            optimizer.zero_grad()
            (weights * losses).mean().backward()
            optimizer.step()
            if record is not None:
                record(batch, points.detach(), losses.detach())
    seconds = time.process_time() - start
    return Outcome(accuracy_of(model, data.test), seconds)


def new_model(data: Images, seed: int) -> Classifier:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return Classifier(data.train.images.shape[1], data.classes)


def new_optimizer(model: Classifier) -> torch.optim.Optimizer:
    return torch.optim.Adam(model.parameters(), lr=_LEARNING_RATE, fused=True)


def accuracy_of(model: Classifier, split: Split) -> float:
    return 100 * (evaluate(model, split)[1].argmax(1) == split.classes).double().mean().item()


@torch.no_grad()
def evaluate(model: Classifier, split: Split) -> tuple[Tensor, Tensor]:
    """The embeddings and logits of all rows."""
    points, logits = zip(*map(model, split.images.split(_ROWS_AT_ONCE)), strict=True)
    return torch.cat(points), torch.cat(logits)
