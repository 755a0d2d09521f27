"""The subcommands and their flags. A new one is a function, its flags, and a line in `parse`."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn, get_args

import torch

from .. import __version__
from ..geometry.space import COORDINATES
from ..io import DELIMITERS
from ..ops.backend import BACKENDS
from ..rows.conversion import ON_INVALID
from ..selection.modules import DEFAULT_EPS, MODULES, Method
from . import check, commands, search, select
from .messages import UsageError

_FILE = "Parquet, Arrow, NumPy, torch, text and more, or a folder of shards; - for standard input"
_FROM = "the column or the key that holds them, in the file of {} or else in the input"
_OUTPUT = "a .npy, .pt or .txt file"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


class _Flags(argparse.Namespace):
    def __getattr__(self, flag: str) -> None:
        """So that shared code may read a flag which only other subcommands have."""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The flags, with the subcommand as `run`, and as `given` those that are not the default."""
    # No abbreviations: a script that used one would break when a flag is added.
    parser = _Parser(
        prog="hypcore",
        description="Subsets and clustering for hyperbolic embedding files.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hypcore {__version__}")
    subcommands = parser.add_subparsers(dest="command", required=True)
    for run, add_flags, summary in (
        (select.select, _add_select, "print the indices of a subset, counted from 0"),
        (commands.cluster, _add_cluster, "find k centres, and print each row's cluster"),
        (commands.assign, _add_assign, "print each row's nearest among saved centres"),
        (search.neighbors, _add_neighbors, "print each row's nearest rows, and their distances"),
        (search.deduplicate, _add_deduplicate, "print the rows that are no near copies"),
        (search.score, _add_score, "print each row's rarity, or how far others share its label"),
        (commands.info, _add_info, "show versions and backends, or how a file is read"),
        (check.check, _add_check, "test and time the installation on each device"),
    ):
        own = subcommands.add_parser(
            run.__name__, help=summary, description=summary, allow_abbrev=False
        )
        own.set_defaults(run=run)
        add_flags(own)
    args = parser.parse_args(argv)
    default = subcommands.choices[args.command].get_default
    given = [flag for flag, value in vars(args).items() if value != default(flag)]
    return _Flags(**vars(args), given=given)


def _add_select(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--objective",
        choices=MODULES,
        default="kcenter",
        help="the extremes, typical rows, or an unbiased sample (default: %(default)s)",
    )
    add = parser.add_argument_group("guarantee mode: as few rows as can be proved").add_argument
    add("--k", type=int, help="the number of centres; with a budget, what to certify it for")
    add("--eps", type=float, help=f"the relative error allowed (default: {DEFAULT_EPS})")
    add("--max-size", type=int, metavar="N", help="stop at N rows, and report the eps they prove")
    add("--method", choices=get_args(Method), default="adaptive", help="default: %(default)s")
    add = parser.add_argument_group("budget: a given number of rows").add_argument
    add("--size", type=int, metavar="N", help="pick N rows")
    add("--ratio", type=float, metavar="R", help="pick this share of the rows")
    add(
        "--outliers",
        type=_count_or_share,
        metavar="Z",
        help="with kcenter, Z rows or that share of them may be junk; also in guarantee mode",
    )
    add(
        "--pool",
        type=float,
        metavar="P",
        help="with kcenter, pick among P times as many random rows",
    )
    add = parser.add_argument_group("where to begin, and within what").add_argument
    add("--seed", type=_at_least(0), help="draws kcenter's first row and pool, or the sample")
    add("--initial", metavar="ROWS", help="rows that count as picked: a file, or a list like 0,5")
    _add_groups(add)
    add(
        "--min-agreement",
        type=_share,
        metavar="A",
        help="pass over rows whose labels their neighbours bear out less; 0.4 is usual",
    )
    add = parser.add_argument_group("representatives and stratified").add_argument
    _add_scores(add)
    add("--rarity", action="store_true", help="favour rare kinds, with their rarity for scores")
    add("--weights", metavar="FILE", help=f"write the picks' weights to {_OUTPUT}")
    add = _add_job(parser, each_row=False, chunks=True).add_argument
    add("--plot", metavar="FILE", help="draw the rows and the picks in a .png, .pdf or .svg file")


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("clustering").add_argument
    add("--k", type=_at_least(1), required=True, help="the number of centres")
    add(
        "--objective",
        choices=commands.CLUSTERINGS,
        default="kcenter",
        help="a small radius, or a small sum of squared distances (default: %(default)s)",
    )
    add = parser.add_argument_group("kcenter").add_argument
    add("--discrete", action="store_true", help="take the centres from the rows")
    add(
        "--outliers",
        type=_count_or_share,
        metavar="Z",
        help="leave out the Z farthest rows, or that share of them, as cluster -1",
    )
    add = parser.add_argument_group("kmeans").add_argument
    add("--sample-weight", metavar="FILE", help="each row's weight: .npy, a table, or one a line")
    add("--sample-weight-from", metavar="NAME", help=_FROM.format("--sample-weight"))
    add("--seed", type=_at_least(0), help="varies the starts")
    add = _add_job(parser, each_row=True, chunks=False).add_argument
    add("--centers", metavar="FILE", help=f"write the centres to {_OUTPUT}")
    add("--plot", metavar="FILE", help="draw the clusters in a .png, .pdf or .svg file")


def _add_assign(parser: argparse.ArgumentParser) -> None:
    add, source = parser.add_argument, "as cluster --centers wrote them"
    add("--centers", dest="saved_centers", metavar="FILE", required=True, help=source)
    _add_job(parser, each_row=True, chunks=True)


def _add_neighbors(parser: argparse.ArgumentParser) -> None:
    search = parser.add_argument_group("search")
    add = search.add_mutually_exclusive_group(required=True).add_argument
    add("--k", type=_at_least(1), help="find the K nearest rows")
    add("--radius", type=_distance, metavar="R", help="find all rows at most R away")
    add = search.add_argument
    add("--centered", action="store_true", help="with --k, rows most alike in place of ancestors")
    add("--max-neighbors", type=_at_least(1), metavar="N", help="with --radius, the nearest N")
    add("--queries", metavar="FILE", help="search for the rows of this file, not the input's own")
    _add_groups(add)
    _add_job(parser, each_row=False, chunks=False)


def _add_deduplicate(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(signed_scores=True)
    add = parser.add_argument_group("copies").add_argument
    add("--radius", type=_distance, metavar="R", required=True, help="how far a copy may lie")
    add("--against", metavar="FILE", help="drop only the rows that lie near one of this file")
    _add_groups(add)
    _add_scores(add)
    add = _add_job(parser, each_row=False, chunks=False).add_argument
    add("--dropped", metavar="FILE", help="write which row stands for each dropped one")


def _add_score(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("score").add_argument
    add("--by", choices=("rarity", "agreement"), required=True, help="agreement needs labels")
    _add_groups(add)
    _add_job(parser, each_row=True, chunks=False)


def _add_groups(add: Callable[..., object]) -> None:
    add("--groups", metavar="FILE", help="work within each group; one group's name a line")
    add("--groups-from", metavar="NAME", help="the same, from a column or a key of the input")


def _add_scores(add: Callable[..., object]) -> None:
    add("--scores", metavar="FILE", help="how much each row matters: .npy, a table, or one a line")
    add("--scores-from", metavar="NAME", help=_FROM.format("--scores"))


def _add_info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    _add_input(parser, nargs="?")


def _add_check(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--skip-timings", action="store_true", help="only compare the results")


def _add_job(
    parser: argparse.ArgumentParser, *, each_row: bool, chunks: bool
) -> argparse._ArgumentGroup:
    """The flags of a `Job`, whose result is about each row or is some rows. Gives its outputs."""
    parser.set_defaults(each_row=each_row)
    _add_input(parser)
    add = parser.add_argument_group("machine").add_argument
    add("--device", type=_device, default="cpu", help="default: %(default)s")
    add("--backend", choices=BACKENDS, default="auto", help="default: %(default)s")
    if chunks:
        add("--chunk-size", type=_at_least(1), metavar="N", help="work on N rows at a time")
    outputs = parser.add_argument_group("output")
    add, place = outputs.add_argument, "before its result" if each_row else "in place of its index"
    add("-o", "--output", metavar="FILE", help="write to a .parquet, .csv, .npy, .pt or .txt file")
    add("--labels", action="store_true", help=f"give a row's label {place}")
    add("--json", action="store_true", help="print the summary and the result as one JSON object")
    add("-q", "--quiet", action="store_true", help="show no summary and no progress")
    return outputs


def _add_input(parser: argparse.ArgumentParser, nargs: str | None = None) -> None:
    """The flags of an `InputFile`."""
    parser.add_argument("file", metavar="FILE", nargs=nargs, help=_FILE)
    parser.add_argument("more", metavar="FILE", nargs="*", default=(), help="its other shards")
    add = parser.add_argument_group("space (default: the tensor's geoopt manifold)").add_argument
    add("--c", type=float, help="the curvature is -C (default: 1)")
    add("--coordinates", choices=COORDINATES, help="default: ball")
    add(
        "--on-invalid",
        choices=ON_INVALID,
        default="raise",
        help="clip moves outside rows in, and passes over rows with missing values",
    )
    add = parser.add_argument_group("reading (default: worked out from the content)").add_argument
    add("--key", help="the array or the column of vectors to read, where there are several")
    add("--names", metavar="FILE", help="a second file with the labels: one a line, JSON or .npy")
    add("--labels-from", metavar="NAME", help="the column or the key that holds the labels")
    add("--columns", metavar="LIST", help="the coordinates, such as 2-4,7 or r,theta")
    add("--skip-lines", type=_at_least(0), metavar="N", help="the rows start after line N")
    add("--delimiter", type=_delimiter, help=f"one character, or {', '.join(DELIMITERS)}")
    add("--comment", metavar="MARK", help="what starts a comment, '' for nothing (default: #)")
    add("--encoding", type=_encoding, help="such as cp1252 (default: UTF-8 or UTF-16)")


def _at_least(minimum: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {minimum} up")
        return int(text)

    return convert


def _count_or_share(text: str) -> int | float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a count or a share") from None


def _distance(text: str) -> float:
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a distance of 0 or more")


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1")


def _device(text: str) -> torch.device:
    try:
        torch.zeros(1, device=text).item()
    # Torch's error depends on the kind of device, and on how torch was built.
    except Exception:
        raise argparse.ArgumentTypeError(f"torch has no device {text!r} here") from None
    return torch.device(text)


def _delimiter(text: str) -> str:
    delimiter = {**DELIMITERS, "\\t": "\t"}.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character that can part cells")
    return delimiter


def _encoding(text: str) -> str:
    try:
        "0".encode(text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a known encoding") from None
    return text
