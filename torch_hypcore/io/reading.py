"""`load` and `read`, which tell the formats apart by content and hand each file to its reader."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from .._util.checks import check_choice
from ..geometry.space import COORDINATES, Coordinates, check_curvature_value
from . import arrays, pickles, shards, tables
from .blocks import Blocks, FileError, naming
from .limits import check_expansion, check_loadable
from .saved_space import as_keywords, settle_space
from .table import ReadOptions, Table, labels_at
from .unpack import head, plain_file

Name = str | os.PathLike[str]

_FOREIGN = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xd0\xcf\x11\xe0": "an Office file",
    b"PK\x03\x04": "a workbook or another zip archive",
    b"\x80": "a pickle, which could run code",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}
_READERS: dict[str, Callable[[Path, ReadOptions], Table]] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    "safetensors": arrays.read_safetensors,
    "MATLAB": arrays.read_matlab,
    "HDF5": arrays.read_hdf5,
    "torch": pickles.read_torch,
    "gensim": pickles.read_gensim,
}


@dataclass(frozen=True)
class EmbeddingFile:
    """What `load` gives.

    Attributes:
        rows: [n, D] on the CPU, in the file's dtype, or float64 from text.
        labels: a name for each row, or None if the file has none.
        c: the space has curvature −c.
        coordinates: the form of the rows, such as "ball".
        scale: what multiplies every distance, if the rows were saved on a `geoopt.Scaled`.

    >>> import torch
    >>> EmbeddingFile(torch.zeros(3, 2), None, 0.5, "ball").space
    {'c': 0.5, 'coordinates': 'ball'}
    """

    rows: Tensor
    labels: list[str] | None
    c: float
    coordinates: str
    scale: float = 1.0

    @property
    def space(self) -> dict[str, Any]:
        """The keywords that name the space to any function of this package."""
        return as_keywords(self.c, self.coordinates, self.scale)


def load(
    path: Name | Sequence[Name],
    *,
    key: str | None = None,
    columns: str | None = None,
    labels_from: str | None = None,
    names: Name | None = None,
    c: float | None = None,
    coordinates: Coordinates | None = None,
    skip_lines: int | None = None,
    delimiter: str | None = None,
    comment: str | None = None,
    encoding: str | None = None,
    allow_missing: bool = False,
) -> EmbeddingFile:
    """Reads a file, several files or a folder of shards into memory, as the command reads them.

    The content decides the format. Nothing in a file is run. Each keyword is the command's flag of
    that name, so an error that names `--labels-from` means `labels_from`.

    Args:
        path: the file, the folder, or a list of them.
        key: the array, or the column of vectors, where there are several.
        columns: the columns that hold coordinates, such as "2-4,7" or "r,theta".
        labels_from: the column or the key that holds the labels.
        names: a second file, with the labels.
        c: minus the curvature. By default it is the one that the file ties to its rows, or 1.
        coordinates: by default those that the file ties to its rows, or "ball".
        skip_lines: in text, the rows start after this line.
        delimiter: in text, the character between cells.
        comment: in text, what starts a comment.
        encoding: of text, if it is not UTF-8, UTF-16 or UTF-32.
        allow_missing: reads a missing value as NaN.

    Returns:
        The rows [n, D], their labels and their space. The rows are not checked against the space.

    Raises:
        FileError: if a file cannot be read without a guess, or the rows would take over half of
            the memory.

    >>> import tempfile, pathlib
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "pets.csv")).write_text("dog,0.5,0.1\\ncat,0.4,0.2")
    ...     pets = load(path)
    >>> pets.rows.shape, pets.labels, pets.c
    (torch.Size([2, 2]), ['dog', 'cat'], 1.0)
    """
    if c is not None:
        check_curvature_value("c", c)
    if coordinates is not None:
        check_choice("coordinates", coordinates, COORDINATES)
    paths = [os.fspath(one) for one in ([path] if isinstance(path, str | os.PathLike) else path)]
    options = ReadOptions(
        key=key,
        columns=columns,
        labels_from=labels_from,
        skip_lines=skip_lines,
        delimiter=delimiter,
        comment=comment,
        encoding=encoding,
        allow_missing=allow_missing,
    )
    table = read(paths, options)
    space = settle_space(paths[0], table, c, coordinates, check_titles=columns is None)
    with naming(paths[0]):
        check_loadable(len(table) * table.width * table.take(slice(0)).element_size())
    labels = table.labels
    if names is not None:
        labels = tables.read_names(os.fspath(names), len(table), encoding)
    rows = table.take(slice(None))
    return EmbeddingFile(
        rows if isinstance(table.rows, Blocks) else rows.clone(),  # others may be read-only
        None if labels is None else labels_at(labels, range(len(table))),
        table.space.get("c", 1.0) if c is None else c,
        space["coordinates"] or "ball",
        table.space.get("scale", 1.0) if c is None else 1.0,
    )


def read(names: str | Sequence[str], options: ReadOptions | None = None) -> Table:
    """The rows of files and folders, or of standard input for "-". Raises only `FileError`."""
    options, parts, held = options or ReadOptions(), [], 0
    files = shards.list_files([names] if isinstance(names, str) else names)
    if not files:
        raise FileError("no file is named; pass at least one")
    for done, name in enumerate(files):

        def reach(share: float, done: int = done) -> None:
            options.on_progress((done + share) / len(files))

        reach(0)
        with naming(name), ExitStack() as copies:
            path = copies.enter_context(plain_file(name))
            table = _read_file(path, replace(options, name=name, on_progress=reach))
            if len(files) > 1 and not isinstance(table.rows, Blocks):
                check_loadable(held := held + table.rows.nbytes)
            parts.append(replace(table, copies=copies.pop_all()))
    return shards.join(files, parts)


def _read_file(path: Path, options: ReadOptions) -> Table:
    if (form := _identify(path)) is None:
        return tables.read(path, options)
    options.refuse(("skip_lines", "delimiter", "comment", "columns", "encoding"), form)
    if form in (".npy", "gensim"):
        options.refuse(("key", "labels_from", "groups_from"), form)
    table = _READERS[form](path, options)
    if options.vector and table.width != 1:
        raise FileError(f"it has {table.width} columns; pass one number a row")
    return table


def _identify(path: Path) -> str | None:
    """The format of a file of named arrays, or None for a table."""
    if not (start := head(path)):
        raise FileError("the file is empty")
    if tables.matches_binary(start):
        return None
    if start.startswith(b"\x93NUMPY"):
        return ".npy"
    if start.startswith(b"MATLAB 5.0"):
        return "MATLAB"
    if start[4:9] == b"\0\0\0\0{":  # the length of a JSON header, which never reaches 4 GiB
        return "safetensors"
    if start.startswith(b"\x80") and pickles.LEGACY_MAGIC in start[:48]:
        return "torch"
    if start.startswith(b"\x80") and b"gensim.models" in start[:64]:
        return "gensim"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(path) as archive:
            check_expansion(path.stat().st_size, sum(one.file_size for one in archive.infolist()))
            if any(name.endswith("/data.pkl") for name in archive.namelist()):
                return "torch"
            if all(name.endswith(".npy") for name in archive.namelist()):
                return ".npz"
    with path.open("rb") as file:  # HDF5 may follow a user block of 512 bytes, 1024, 2048, ...
        for offset in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return "HDF5"
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise FileError(
                f"it is {what}; pass a Parquet, Arrow, .npy, torch, safetensors, JSON Lines or "
                "delimited text file"
            )
    return None
