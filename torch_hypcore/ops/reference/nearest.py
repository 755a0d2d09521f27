"""The anchor-distance update."""

from __future__ import annotations

import torch
from torch import Tensor

from ...geometry.points import chords
from .. import outputs
from ..chunks import chunks, scale_toward


def nearest(
    z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor, slack: float
) -> tuple[Tensor, Tensor]:
    s, labels = outputs.nearest(z, w)
    if len(w) == 0:
        return s, labels
    # Rows without a positive weight may hold anything, and must not set the scale.
    extent = torch.maximum(z.amax(-1), -z.amin(-1)).where(w > 0, 0).max()
    z_scale = scale_toward(torch.maximum(extent, anchor_z.abs().max()), 40)
    scaled_anchors = anchor_z * z_scale
    root_w = (anchor_w / anchor_w.max()).sqrt().to(z.dtype)
    for part in chunks(len(w), max(anchor_z.shape), z.device):
        label = chords(z[part] * z_scale, scaled_anchors).mul_(root_w).argmin(-1)
        chord = torch.linalg.vector_norm(z[part].to(w.dtype) - anchor_z[label], dim=-1)
        s[part] = (chord + slack) * w[part].sqrt() * anchor_w[label].sqrt()
        labels[part] = label
    return s, labels
