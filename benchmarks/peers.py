"""What people would use otherwise.

The three samplers solve the easier Euclidean problem on the same array. Only the geoopt loop
measures hyperbolic distance.
"""

from __future__ import annotations

import importlib.util
import math

import geoopt
import torch
from torch import Tensor

from .timing import Run

# A geoopt loop costs the same for every pick, so a short one is timed and scaled.
GEOOPT_PICKS = 17
_MOST_EXHAUSTIVE_WORK = 2e10  # n · m · D


def geoopt_loop(x: Tensor, picks: int = GEOOPT_PICKS) -> Run:
    ball = geoopt.PoincareBall(c=1.0).to(x.device)

    @torch.no_grad()
    def run() -> list[Tensor]:
        gaps, chosen = x.new_full(x.shape[:1], math.inf), [x.norm(dim=1).argmax()]
        for _ in range(picks):
            gaps = torch.minimum(gaps, ball.dist(x, x[chosen[-1]]))
            chosen.append(gaps.argmax())
        return chosen

    return run


def euclidean_samplers(x: Tensor, picks: int) -> dict[str, Run]:
    """Those that are installed, each at its fastest for a batch `x` [B, n, D]."""
    runs: dict[str, Run] = {}
    # One that computes every distance is left out where a run would take many seconds.
    exhaustive_fits = x.numel() * picks <= _MOST_EXHAUSTIVE_WORK
    if importlib.util.find_spec("torch_fps") and exhaustive_fits:
        import torch_fps

        valid = torch.ones(x.shape[:2], dtype=torch.bool, device=x.device)
        runs["torch-fps"] = lambda: torch_fps.farthest_point_sampling(
            x, valid, picks, random_start=False
        )
    if importlib.util.find_spec("torch_quickfps"):
        import torch_quickfps

        runs["torch-quickfps"] = lambda: torch_quickfps.sample_idx(x, picks, start_idx=0)
    if importlib.util.find_spec("fpsample") and len(x) == 1 and x.device.type == "cpu":
        import fpsample

        array = x[0].numpy()
        if x.shape[-1] <= 8:  # the limit of its bucket method
            runs["fpsample"] = lambda: fpsample.bucket_fps_kdline_sampling(array, picks, 7, 0)
        elif exhaustive_fits:
            runs["fpsample"] = lambda: fpsample.fps_sampling(array, picks, 0)
    return runs
