"""From flags to a module and the arguments of a call."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from .._util.errors import Keyword, Message
from ..selection.modules import MODULES, SubsetModule
from .messages import UsageError, checking_flags, with_flags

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
