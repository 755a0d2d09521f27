"""`hypcore check`: whether this installation is right on each device, and how fast it is."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import torch

from ..._util.progress import Progress
from ...ops.backend import library_for
from ..info import installation
from ..messages import printable
from ..output import print_json, print_lines
from .comparisons import Outcome, compare_all
from .timings import Timing, time_all


def run(args: Namespace) -> None:
    devices = [torch.device("cpu"), *_accelerators()]
    outcomes: list[Outcome] = []
    timings: list[Timing] = []
    with Progress.in_terminal() as progress:
        for device in devices:
            progress.begin(f"checking {device}")
            outcomes += compare_all(device)
        failures = [outcome for outcome in outcomes if outcome.fault is not None]
        if not failures and not args.skip_timings:
            progress.begin("timing")
            timings = list(time_all(devices))
    report: dict[str, Any] = {
        **installation(),
        "devices": {str(device): _name(device) for device in devices},
        "passed": not failures,
        "checks": [outcome._asdict() for outcome in outcomes],
        "timings": [timing._asdict() for timing in timings],
    }
    if args.json:
        print_json(report)
    else:
        print_lines(list(map(printable, _lines(report["devices"], outcomes, timings))))
    if failures:
        raise ValueError(f"{len(failures)} of {len(outcomes)} checks failed")


def _accelerators() -> list[torch.device]:
    if not torch.accelerator.is_available():
        return []
    kind = str(torch.accelerator.current_accelerator())
    return [torch.device(kind, index) for index in range(torch.accelerator.device_count())]


def _name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{torch.get_num_threads()} threads" if device.type == "cpu" else device.type


def _backends_checked(device: torch.device) -> str:
    library = library_for(device.type)
    return library.detail if library.library else f"only torch ops were checked: {library.detail}"


def _lines(names: dict[str, str], outcomes: list[Outcome], timings: list[Timing]) -> list[str]:
    lines = []
    for device, name in names.items():
        own = [outcome for outcome in outcomes if outcome.device == device]
        failed = [f"  FAILED {o.check}: {o.fault}" for o in own if o.fault is not None]
        lines += [f"{device} ({name}): {len(own) - len(failed)} of {len(own)} checks pass", *failed]
        lines.append(f"  {_backends_checked(torch.device(device))}")
    if timings:
        lines += [
            "",
            f"{'work, float32':<46}{'device':<8}{'ours':>11}{'on the CPU':>16}{'geoopt loop':>16}",
        ]
    for work, device, *seconds in timings:
        ours, on_cpu, loop = ("-" if s is None else f"{1000 * s:,.1f} ms" for s in seconds)
        lines.append(f"{work:<46}{device:<8}{ours:>11}{on_cpu:>16}{loop:>16}")
    if timings:
        lines.append("The geoopt loop is timed on part of the work, and scaled to all of it.")
    return lines
