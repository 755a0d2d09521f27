"""`hypcore info`."""

from __future__ import annotations

import platform
from argparse import Namespace
from importlib import metadata
from typing import Any

import torch

from .. import __version__, backends
from .._util.progress import Progress
from .messages import printable, show_undecoded
from .output import print_json, print_lines
from .source import Source

_SHOWN = 8  # values of the first row


def run(args: Namespace) -> None:
    report = installation() if args.file is None else _file(args)
    if args.json:
        print_json(report)
        return
    lines = {name: _text(value) for name, value in report.items()}
    width = max(map(len, lines))
    print_lines([printable(f"{name:<{width}}  {text}") for name, text in lines.items()])


def installation() -> dict[str, Any]:
    # From the metadata, since importing geoopt is slow.
    versions = {name: _version(name) for name in ("torch", "geoopt", "numpy")}
    return {
        "torch_hypcore": __version__,
        "python": platform.python_version(),
        **versions,
        "threads": torch.get_num_threads(),
        **{f"{name}_backend": status._asdict() for name, status in backends().items()},
    }


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:  # after an install with --no-deps
        return None


def _file(args: Namespace) -> dict[str, Any]:
    with Progress.in_terminal() as progress:
        source = Source(args, progress)
    table = source.table
    return {
        **source.report(),
        "dtype": table.dtype,
        "read_with": {name: show_undecoded(choice) for name, choice in table.choices.items()},
        "first_label": None if table.labels is None else source.labels([0])[0],
        "first_row": table.take(slice(1))[0].tolist(),
    }


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_text(item)}" for name, item in value.items()) or "-"
    if isinstance(value, list):
        return " ".join(f"{item:.6g}" for item in value[:_SHOWN]) + " ..." * (len(value) > _SHOWN)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else str(value)
