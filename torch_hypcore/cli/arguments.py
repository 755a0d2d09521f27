"""The subcommands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from typing import NoReturn, get_args

import torch

from .. import __version__
from ..geometry.space import COORDINATES
from ..io import DELIMITERS
from ..ops.backend import BACKENDS
from ..rows.conversion import ON_INVALID
from ..selection.modules import DEFAULT_EPS, Method
from .messages import UsageError
from .objective import MODULES

_FILE = "Parquet, Arrow, NumPy, torch, text and more, or a folder of shards; - for standard input"
_LABELLED = "put each row's label and a tab before its cluster"
_FROM = "the column or the key that holds them, in the file of {} or else in the input"
_OUTPUT = "a .npy, .pt or .txt file"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    # No abbreviations: a script that used one would break when a flag is added.
    parser = _Parser(
        prog="hypcore",
        description="Subsets and clustering for hyperbolic embedding files.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hypcore {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_flags in (
        ("select", "print the indices of a subset, counted from 0", _add_select),
        ("cluster", "find k centres, and print each row's cluster", _add_cluster),
        ("assign", "print each row's nearest among saved centres", _add_assign),
        ("info", "show versions and backends, or how a file is read", _add_info),
        ("check", "test and time the installation on each device", _add_check),
    ):
        add_flags(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser.parse_args(argv)


def _add_select(parser: argparse.ArgumentParser) -> None:
    _add_files(parser)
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
    add("--groups", metavar="FILE", help="select within each group; one group's name a line")
    add("--groups-from", metavar="NAME", help="the same, from a column or a key of the input")
    add = parser.add_argument_group("representatives and stratified").add_argument
    add("--scores", metavar="FILE", help="how much each row matters: .npy, a table, or one a line")
    add("--scores-from", metavar="NAME", help=_FROM.format("--scores"))
    add("--weights", metavar="FILE", help=f"write the picks' weights to {_OUTPUT}")
    _add_space(parser)
    _add_machine(parser, chunks=True)
    _add_output(parser, labels="give the rows' labels in place of their indices").add_argument(
        "--plot", metavar="FILE", help="draw the rows and the picks in a .png, .pdf or .svg file"
    )
    _add_reading(parser)


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    _add_files(parser)
    add = parser.add_argument_group("clustering").add_argument
    add("--k", type=_at_least(1), required=True, help="the number of centres")
    add(
        "--objective",
        choices=("kcenter", "kmeans"),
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
    _add_space(parser)
    _add_machine(parser)
    add = _add_output(parser, labels=_LABELLED).add_argument
    add("--centers", metavar="FILE", help=f"write the centres to {_OUTPUT}")
    add("--plot", metavar="FILE", help="draw the clusters in a .png, .pdf or .svg file")
    _add_reading(parser)


def _add_assign(parser: argparse.ArgumentParser) -> None:
    _add_files(parser)
    parser.add_argument(
        "--centers", metavar="FILE", required=True, help="as cluster --centers wrote them"
    )
    _add_space(parser)
    _add_machine(parser, chunks=True)
    _add_output(parser, labels=_LABELLED)
    _add_reading(parser)


def _add_info(parser: argparse.ArgumentParser) -> None:
    _add_files(parser, nargs="?")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    _add_space(parser)
    _add_reading(parser)


def _add_check(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--skip-timings", action="store_true", help="only compare the results")


def _add_files(parser: argparse.ArgumentParser, nargs: str | None = None) -> None:
    parser.add_argument("file", metavar="FILE", nargs=nargs, help=_FILE)
    parser.add_argument("more", metavar="FILE", nargs="*", default=(), help="its other shards")


def _add_space(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("space (default: the tensor's geoopt manifold)").add_argument
    add("--c", type=float, help="the curvature is -C (default: 1)")
    add("--coordinates", choices=COORDINATES, help="default: ball")
    add(
        "--on-invalid",
        choices=ON_INVALID,
        default="raise",
        help="clip moves outside rows in, and passes over rows with missing values",
    )


def _add_machine(parser: argparse.ArgumentParser, *, chunks: bool = False) -> None:
    group = parser.add_argument_group("machine")
    group.add_argument("--device", type=_device, default="cpu", help="default: %(default)s")
    group.add_argument("--backend", choices=BACKENDS, default="auto", help="default: %(default)s")
    if chunks:
        group.add_argument(
            "--chunk-size", type=_at_least(1), metavar="N", help="work on N rows at a time"
        )


def _add_output(parser: argparse.ArgumentParser, labels: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("-o", "--output", metavar="FILE", help="write to a .parquet, .csv, .npy, .pt or .txt file")
    add("--labels", action="store_true", help=labels)
    add("--json", action="store_true", help="print the summary and the result as one JSON object")
    add("-q", "--quiet", action="store_true", help="show no summary and no progress")
    return group


def _add_reading(parser: argparse.ArgumentParser) -> None:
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
