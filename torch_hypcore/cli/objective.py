"""From flags to a module and the arguments of a call."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

from .. import io
from .._util.errors import Keyword, Message
from ..selection.modules import (
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    SubsetModule,
)
from .messages import UsageError, checking_flags, with_flags
from .source import Source

MODULES: dict[str, Any] = {
    "kcenter": HyperbolicKCenterCoreset,
    "representatives": HyperbolicRepresentatives,
    "stratified": HyperbolicStratifiedSample,
}
# The flags that only some objectives take, with their defaults.
_KCENTER = {
    "k": None,
    "eps": None,
    "max_size": None,
    "method": "adaptive",
    "outliers": None,
    "pool": None,
}
_WEIGHTED = {"scores": None, "scores_from": None, "weights": None}


def make_module(args: Namespace, **options: Any) -> SubsetModule:
    is_kcenter = args.objective == "kcenter"
    if is_kcenter:
        refuse_flags(args, _WEIGHTED, "representatives or stratified")
    else:
        refuse_flags(args, _KCENTER, "kcenter")
    if args.objective == "stratified":
        refuse_flags(args, {"initial": None}, "representatives")
    if args.groups is not None and args.groups_from is not None:
        raise UsageError("--groups and --groups-from both name the groups; pass only one of them")
    names = ("size", "ratio", *(_KCENTER if is_kcenter else ()))
    with checking_flags():
        return MODULES[args.objective](**{name: getattr(args, name) for name in names}, **options)


def refuse_flags(args: Namespace, defaults: dict[str, Any], owner: str) -> None:
    """Raises if one of these flags, which only the objective `owner` takes, is given."""
    for name, default in defaults.items():
        if getattr(args, name) != default:
            message = Message(
                "{} does not apply to {objective}; leave it out, or pass {}",
                *(Keyword(name), Keyword("objective", owner)),
                objective=args.objective,
            )
            raise UsageError(with_flags(message))


def call_arguments(args: Namespace, source: Source) -> dict[str, Any]:
    """Those of `scores`, `generator`, `initial` and `batch` whose flags are given."""
    arguments: dict[str, Any] = {}
    rows = len(source.table)
    if args.initial is not None:
        arguments["initial"] = _read_initial(args.initial, rows)
    if source.groups is not None:
        arguments["batch"] = source.groups.ids
    if args.seed is not None:
        arguments["generator"] = generator_of(args)
    if (scores := source.numbers("score", args.scores, args.scores_from)) is not None:
        arguments["scores"] = scores
    return arguments


def _read_initial(text: str, rows: int) -> Tensor:
    if re.fullmatch(r"[0-9]{1,18}(,[0-9]{1,18})*", text) and not os.path.exists(text):
        numbers = torch.tensor([int(part) for part in text.split(",")], dtype=torch.float64)
    else:
        numbers = io.read(text, io.ReadOptions(vector="index")).take(slice(None))[:, 0]
    stray = numbers[(numbers != numbers.round()) | (numbers < 0) | (numbers >= rows)]
    if len(stray):
        raise ValueError(
            f"--initial {text} holds {float(stray[0]):g}; pass row numbers from 0 to {rows - 1}"
        )
    return numbers.long()


def generator_of(args: Namespace) -> torch.Generator | None:
    return None if args.seed is None else torch.Generator().manual_seed(args.seed % 2**64)
