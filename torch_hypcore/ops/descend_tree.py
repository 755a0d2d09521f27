"""The leaf of each profile in a tree from `split_tree`."""

from __future__ import annotations

from ctypes import c_int64

import torch
from torch import Tensor

from .._util.devices import chunks
from .contracts import check_tensor
from .native.abi import Array
from .native.functions import CpuKernel
from .operator import Operator
from .split_tree import LANDMARKS, Tree, check_profiles

_CPU = CpuKernel("descend_tree", c_int64, Array, c_int64, Array, Array, Array)


def descend_tree(profiles: Tensor, tree: Tree, backend: str) -> Tensor:
    """Int64 [n], from 0 at the left, for float32 `profiles` [n, LANDMARKS]."""
    return _OPERATOR(profiles, *tree, backend)


def _check(profiles: Tensor, directions: Tensor, thresholds: Tensor) -> None:
    leaves = thresholds.numel()
    check_profiles(profiles, leaves)
    check_tensor("directions", directions, (leaves, LANDMARKS), torch.float32, profiles.device)
    check_tensor("thresholds", thresholds, (leaves,), torch.float32, profiles.device)


def _torch(found: Tensor, profiles: Tensor, directions: Tensor, thresholds: Tensor) -> None:
    for part in chunks(len(found), LANDMARKS, found.device):
        nodes = torch.ones_like(found[part])
        for _ in range(len(thresholds).bit_length() - 1):
            nodes = 2 * nodes + (directions[nodes].mul_(profiles[part]).sum(1) > thresholds[nodes])
        found[part] = nodes - len(thresholds)


def _cpu(found: Tensor, profiles: Tensor, directions: Tensor, thresholds: Tensor) -> None:
    _CPU.run(len(found), profiles, len(thresholds), directions, thresholds, found)


_OPERATOR = Operator(
    "descend_tree",
    "Tensor profiles, Tensor directions, Tensor thresholds",
    "Tensor",
    _check,
    allocate=lambda profiles, *_: profiles.new_empty(profiles.shape[0], dtype=torch.int64),
    kernels={"torch": _torch, "cpu": _cpu},
    examples=lambda p: [tuple(t.float() for t in (p.z[:, :32], p.z[:4, 1:33], p.z[:4, 0] / 9))],
)
