"""A balanced tree for each group, over *profiles*: rows' distances to a fixed number of landmarks.

Profiles are float32 [n, LANDMARKS].
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._util.devices import chunks, send
from ..geometry.points import Points
from . import native
from .backend import choose_kernel
from .groups import OffsetPair, Slots, check_offsets, largest, like_sized, sent
from .operator import MOST_PICKS, check_counts, check_tensors, operator

LANDMARKS = 32
_MOST_SAMPLED, _ITERATIONS = 128, 3  # for the direction of one node


class Forest(NamedTuple):
    """A tree has as many entries as leaves. Its node i, from 1, sends a profile to 2i + 1 if that
    projects past the threshold, and else to 2i.
    """

    directions: Tensor  # [leaves, LANDMARKS]
    thresholds: Tensor  # [leaves]
    leaf_offsets: Tensor


def _example(p: Points) -> tuple[Any, ...]:
    ends = torch.tensor([[0, 128, 128, 192], [0, 4, 5, 7]], device=p.z.device)
    return p.z[:192, :LANDMARKS].float(), *ends


@operator(lambda p: [_example(p)], cuda=True, waits=True)
def split_tree(profiles: Tensor, offsets: Tensor, leaf_offsets: Tensor, backend: str) -> Forest:
    """Halves each group's profiles along their principal direction, recursively.

    A group's number of leaves is a power of two that divides its number of profiles, and it is 1 if
    there are none. A direction sums to 0, so adding a number to a whole profile changes nothing.
    Directions are estimates, and differ between backends.
    """
    kernel, device = choose_kernel(backend, profiles.device), profiles.device
    total = largest(leaf_offsets, kernel)
    directions, thresholds = profiles.new_zeros(total, LANDMARKS), profiles.new_zeros(total)
    forest = Forest(directions, thresholds, leaf_offsets.clone())
    if kernel == "fake":
        return forest
    groups = offsets.cpu(), leaf_offsets.cpu()
    lengths, leaves = _checked(profiles, groups, total)
    if np.count_nonzero(np.maximum(lengths, 1) % leaves):
        raise ValueError("a group's profiles must be a positive multiple of its leaves")
    if kernel == "torch":
        for batch in like_sized(groups[0].diff(), groups[1].diff(), exactly=True):
            rows, places = (send(Slots.of(own, batch).places, device) for own in groups)
            _split(profiles[rows], places, directions, thresholds)
        return forest
    given: tuple[Any, ...] = _aligned(profiles), sent(groups, device), directions, thresholds
    if kernel == "cuda":
        scratch = profiles.new_empty(3 * len(profiles), dtype=torch.int32)
        given += len(profiles), total, int(leaves.max(initial=0)), scratch
    native.run(kernel, device, "split_tree", *given)
    return forest


def _split(members: Tensor, places: Tensor, directions: Tensor, thresholds: Tensor) -> None:
    """All nodes of a level at once, in trees of one shape whose entries are at `places`.

    There is no matrix product, which autocast would narrow.
    """
    while (nodes := len(members) // len(places)) < places.shape[1]:
        length, level = members.shape[1], places[:, nodes : 2 * nodes].flatten()
        direction = _principal_directions(members[:, :: -(-length // _MOST_SAMPLED)])
        projections, order = (members * direction).sum(2).sort()
        directions[level] = direction[:, 0]
        thresholds[level] = projections[:, length // 2 - 1 : length // 2 + 1].mean(1)
        members = members.take_along_dim(order[..., None], 1).view(-1, length // 2, LANDMARKS)


def _principal_directions(sample: Tensor) -> Tensor:
    """Power iteration, from each node's member that is farthest from the mean."""
    sample = sample - sample.mean(2, keepdim=True)
    sample = sample - sample.mean(1, keepdim=True)
    direction = sample.take_along_dim(
        sample.square().sum(2, keepdim=True).argmax(1, keepdim=True), 1
    )
    for _ in range(_ITERATIONS):
        direction = (sample * (sample * _rescaled(direction)).sum(2, keepdim=True)).sum(
            1, keepdim=True
        )
    return _rescaled(direction)


def _rescaled(direction: Tensor) -> Tensor:
    return direction / direction.abs().amax(2, keepdim=True).clamp_min(2.0**-120)


def _descent_example(p: Points) -> tuple[Any, ...]:
    profiles, offsets, leaf_offsets = _example(p)
    return profiles, Forest(profiles[:7].flip(1), profiles[:7, 0] / 9, leaf_offsets), offsets


@operator(lambda p: [_descent_example(p)], cuda=True, waits=True)
def descend_tree(profiles: Tensor, forest: Forest, offsets: Tensor, backend: str) -> Tensor:
    """Int64 [n]: each profile's leaf in its group's tree, counted from the left of the forest."""
    kernel, device = choose_kernel(backend, profiles.device), profiles.device
    found = profiles.new_empty(profiles.shape[:1], dtype=torch.int64)
    if kernel == "fake":
        return found
    directions, thresholds, leaf_offsets = forest
    total, groups = thresholds.numel(), (offsets.cpu(), leaf_offsets.cpu())
    _checked(profiles, groups, total)
    check_tensors((total, LANDMARKS), torch.float32, device, directions=directions)
    check_tensors((total,), torch.float32, device, thresholds=thresholds)
    offsets, leaf_offsets = ends = sent(groups, device)
    if kernel != "torch":
        given = _aligned(profiles), ends, _aligned(directions), thresholds, found
        native.run(kernel, device, "descend_tree", *given, *[len(found)] * (kernel == "cuda"))
        return found
    owners = torch.repeat_interleave(offsets.diff(), output_size=len(found))
    leaves, depth = leaf_offsets.diff(), largest(groups[1].diff(), kernel).bit_length() - 1
    for part in chunks(len(found), LANDMARKS, device):
        first, count = leaf_offsets[owners[part]], leaves[owners[part]]
        nodes = torch.ones_like(first)
        for _ in range(depth):
            at = (first + nodes).clamp_max_(total - 1)
            products = directions.index_select(0, at).mul_(profiles[part])
            goes_right = products.sum(1) > thresholds.index_select(0, at)
            nodes = (2 * nodes + goes_right).where(nodes < count, nodes)  # a leaf stays
        found[part] = first + nodes - count
    return found


def _checked(profiles: Tensor, groups: OffsetPair, total: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's number of profiles, and of leaves."""
    shape, device = (*profiles.shape[:1], LANDMARKS), profiles.device
    check_tensors(shape, torch.float32, device, profiles=profiles)
    check_counts(0, MOST_PICKS, profiles=shape[0])
    check_counts(0, 2**30, leaves=total)
    lengths, leaves = check_offsets(device, (groups[0], shape[0]), (groups[1], total))
    if np.count_nonzero(leaves & leaves - 1) or np.count_nonzero(leaves) < len(leaves):
        raise ValueError("a group's number of leaves must be a power of two")
    return lengths, leaves


def _aligned(profiles: Tensor) -> Tensor:
    """The CUDA kernels load 16 bytes at a time."""
    return profiles.clone() if profiles.data_ptr() % 16 else profiles
