"""Tables: Parquet, Arrow, JSON Lines, word2vec and delimited text."""

from __future__ import annotations

import importlib
from dataclasses import replace
from pathlib import Path

from . import numbers, word2vec
from .blocks import FileError
from .limits import check_loadable
from .names import read_names as read_names
from .sniffing import VECTOR_START, kind_of_text
from .table import Options, Table
from .text import delimited
from .text.records import DELIMITERS as DELIMITERS

SPACE_KEY = b"torch_hypcore.space"  # in a schema's metadata: `c` and `coordinates`, as JSON
_TEXT_OPTIONS = ("skip_lines", "delimiter", "comment")


def matches_binary(start: bytes) -> bool:
    """Whether a file that starts so is Parquet or Arrow."""
    return start.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"))


def read(path: Path, options: Options) -> Table:
    """`path` is a plain file, and stays readable while the table lives."""
    if options.groups_from is None:
        table = _read(path, options)
        if options.vector and table.width != 1:
            raise FileError(f"it has {table.width} columns; pass one number a row")
        return table
    try:
        grouped = _read(path, replace(options, labels_from=options.groups_from))
    except FileError as error:
        raise FileError(f"with the labels taken from {options.groups_from!r}: {error}") from None
    if grouped.form == "text":
        options = replace(options, columns=grouped.choices["columns"])
    elif grouped.titles:
        options = replace(options, columns=",".join(grouped.titles))
    return replace(_read(path, options), groups=grouped.labels)


def _columnar(module: str, function: str, path: Path, options: Options) -> Table:
    reader = getattr(importlib.import_module(f".columnar.{module}", __package__), function)
    return reader(path, options)


def _read(path: Path, options: Options) -> Table:
    with path.open("rb") as file:
        start = file.read(2**16)
    if matches_binary(start):
        form = "Parquet" if start.startswith(b"PAR1") else "Arrow"
        options.refuse((*_TEXT_OPTIONS, "encoding"), form)
        return _columnar("binary", f"read_{form.lower()}", path, options)
    check_loadable(path.stat().st_size)
    if word2vec.is_binary(start):
        options.refuse((*_TEXT_OPTIONS, "columns", "key", "labels_from", "groups_from"), "word2vec")
        return word2vec.read_binary(path, options)
    if options.vector:
        return numbers.read(path, options)
    kind = kind_of_text(path, options)
    if kind == "json":
        options.refuse(_TEXT_OPTIONS, "JSON Lines")
        return _columnar("json_lines", "read", path, options)
    if kind == "vectors":
        try:
            table = delimited.read(path, options)
            is_label = isinstance(table.labels, list) and VECTOR_START.match(table.labels[0])
            if options.key is None and (table.titles or is_label) and table.width > 1:
                return table
        except FileError:
            pass
        return _columnar("vector_cells", "read", path, options)
    options.refuse(["key"], "text")
    words = word2vec.read_text(path, options)
    return delimited.read(path, options) if words is None else words
