"""`load` and `read`: tell each file's format by its content, read it, and join the shards."""

from __future__ import annotations

import json
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._util.checks import check_choice
from ..geometry.space import COORDINATES, Coordinates, check_curvature_value
from . import arrays, pickles
from .limits import FileError, check_expansion, check_loadable, naming
from .space import as_keywords, settle_space
from .table import Blocks, File, ReadOptions, Table, as_numpy, as_text, labels_at, natural_order

Name = str | os.PathLike[str]

_MAGIC = {
    "Parquet": rb"PAR1",
    "Arrow": rb"ARROW1|\xff{4}",
    ".npy": rb"\x93NUMPY",
    "MATLAB": rb"MATLAB 5\.0",
    "safetensors": rb".{4}\0{4}\{",  # the length of a JSON header, which never reaches 4 GiB
    "torch": rb"\x80.{0,37}\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19",  # its legacy format
    "gensim": rb"\x80.{0,50}gensim\.models",
}
_FOREIGN = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xd0\xcf\x11\xe0": "an Office file",
    b"PK\x03\x04": "a workbook or another zip archive",
    b"\x80": "a pickle, which could run code",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}
_ARRAY_READERS: dict[str, Callable[[File, ReadOptions], Table]] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    "safetensors": arrays.read_safetensors,
    "MATLAB": arrays.read_matlab,
    "HDF5": arrays.read_hdf5,
    "word2vec binary": arrays.read_word2vec,
    "torch": pickles.read_torch,
    "gensim": pickles.read_gensim,
}
# The formats that each option applies to.
_TABLES = {"text", "JSON Lines", "Parquet", "Arrow"}
_NAMED = {*_TABLES, ".npz", "safetensors", "MATLAB", "HDF5", "torch"}
_APPLIES = {
    **dict.fromkeys(["skip_lines", "delimiter", "comment"], frozenset(["text"])),
    **dict.fromkeys(["key", "labels_from", "groups_from"], _NAMED),
    "columns": _TABLES,
    "encoding": {"text", "JSON Lines", "word2vec binary"},
}
# Past any comments: an array or an object, or else an object after one damaged line.
_JSON = r'(?:\s*(?:#|//|```).*\n)*\s*(?:\[\s*[\[{]|\{\s*"[^"]*"\s*:|.*\n\{"[^"]*":.*\}\s*(?:\n|\Z))'
_SHARD = re.compile(
    r"(?!\.|_|cache-|README|LICENSE)"  # as Spark and Hugging Face leave them
    r"(?i:.*(\.(?:parquet|pq|arrows?|feather|ipc|jsonl|ndjson|[ct]sv|np[yz]|pth?|safetensors|mat|h5"
    r"|hdf5|txt|json))(?:\.gz|\.bz2|\.xz)?)"
)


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
        labels = read_names(os.fspath(names), len(table), encoding)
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
    options, tables, held = options or ReadOptions(), dict[str, Table](), 0
    files = [file for name in ([names] if isinstance(names, str) else names) for file in _in(name)]
    if not files:
        raise FileError("no file is named; pass at least one")
    seen: dict[str, int] = {}
    for place, name in enumerate(files):
        if seen.setdefault(os.path.realpath(name), place) != place:
            raise FileError(f"{name} is listed twice; pass each file once")

    def reach(share: float) -> None:
        options.on_progress((len(tables) + share) / len(files))

    for name in files:
        reach(0)
        with naming(name):
            table = tables[name] = _read_file(File(name), replace(options, on_progress=reach))
            if len(files) > 1 and not isinstance(table.rows, Blocks):
                check_loadable(held := held + table.rows.nbytes)
    filled = {name: table for name, table in tables.items() if len(table)}
    return _join(filled, len(files)) if len(files) > 1 and filled else table


def _in(name: str) -> list[str]:
    """A folder's shards, or else the file itself."""

    def refuse(error: OSError) -> None:
        raise FileError(f"{error.filename}: {error.strerror}")

    if not os.path.isdir(name):
        return [name]
    kinds: dict[str, list[str]] = {}
    for folder, inner, files in os.walk(name, onerror=refuse):
        if "dataset_dict.json" in files:
            splits = ", ".join(sorted(inner))
            raise FileError(f"{name}: it holds the splits {splits}; pass one of them")
        inner[:] = [child for child in inner if not child.startswith((".", "_"))]
        for shard in filter(None, map(_SHARD.fullmatch, files)):
            kinds.setdefault(shard[1].lower(), []).append(os.path.join(folder, shard[0]))
    suffixes = sorted(kinds.keys() - {".txt", ".json"} or kinds)  # beside others, these are notes
    if len(suffixes) != 1:
        held = f"files that end in {' and '.join(suffixes)}" if suffixes else "no known file"
        raise FileError(f"{name}: it holds {held}; pass the files by name")
    return sorted(kinds[suffixes[0]], key=natural_order)


def _read_file(file: File, options: ReadOptions) -> Table:
    form = _identify(file, encoding := options.encoding or json.detect_encoding(file.head()))
    for name, forms in _APPLIES.items():
        if getattr(options, name) is not None and form not in forms:
            flag = "--" + name.replace("_", "-")
            raise FileError(f"{flag} does not apply to a {form} file; leave it out")
    if form in _ARRAY_READERS:
        table = _ARRAY_READERS[form](file, options)
        if options.vector and table.width != 1:
            raise FileError(f"it has {table.width} columns; pass one number a row")
        return table
    from . import columns, delimited, text  # only now, since they load pyarrow

    if form in ("Parquet", "Arrow"):
        return columns.read_by_parts(file, form, options)
    check_loadable(file.size, "a sixth")
    reader = text.read_json if form == "JSON Lines" else delimited.read
    return reader(file, replace(options, encoding=encoding))


def _identify(file: File, encoding: str) -> str:
    if not (start := file.head()):
        raise FileError("the file is empty")
    for form, magic in _MAGIC.items():
        if re.match(magic, start, re.S):
            return form
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(file.path) as archive:
            check_expansion(file.size, sum(one.file_size for one in archive.infolist()))
            if any(name.endswith("/data.pkl") for name in archive.namelist()):
                return "torch"
            if all(name.endswith(".npy") for name in archive.namelist()):
                return ".npz"
    with file.path.open("rb") as raw:  # HDF5 may follow a user block of 512 bytes, 1024, 2048, ...
        for offset in (0, *(2**power for power in range(9, file.size.bit_length()))):
            raw.seek(offset)
            if raw.read(8) == b"\x89HDF\r\n\x1a\n":
                return "HDF5"
    if arrays.is_binary_word2vec(start):
        return "word2vec binary"
    what = next((what for magic, what in _FOREIGN.items() if start.startswith(magic)), None)
    text = start.decode(encoding, "replace")
    if what or len(re.findall("[\x01-\x08\x0e-\x19]", text)) > 2 + len(text) / 100:
        raise FileError(
            f"it is {what or 'binary, in no format that is known'}; pass a Parquet, Arrow, .npy, "
            "torch, safetensors, JSON Lines or delimited text file"
        )
    return "JSON Lines" if re.match(_JSON, text) else "text"


def _join(tables: dict[str, Table], files: int) -> Table:
    def terms(table: Table) -> dict[str, object]:
        chosen = {f"the {name}": table.choices.get(name) for name in ("key", "labels", "columns")}
        return {"width": table.width, **chosen, "titles": table.titles, "the space": table.space}

    (first_name, first), parts = next(iter(tables.items())), list(tables.values())
    for name, table in tables.items():
        for what, own in terms(table).items():
            if own != (expected := terms(first)[what]):
                raise FileError(
                    f"{name} has {what} {own}, and {first_name} has {expected}; pass shards of "
                    "one table, or name the part to read with --key, --columns or --labels-from"
                )
    is_double = any(part.take(slice(0)).dtype == torch.float64 for part in parts)
    records = [part.records for part in parts]
    held = [one for part in parts for one in part.curvatures.items()]
    return replace(
        first,
        rows=_chain([part.rows for part in parts], "f8" if is_double else "f4", first.width),
        labels=_chain([part.labels for part in parts], "O"),
        groups=_chain([part.groups for part in parts], "O"),
        records=first.records.joined(records) if all(records) else None,
        lines=None,
        curvatures=dict(sorted(held, key=lambda one: abs(one[1] - 1))),  # a 1 hides no other
        choices={"files": str(files), **first.choices},
    )


def _chain(parts: list[Any], dtype: str, *width: int) -> Any:
    """The shards' rows or labels as one `Blocks`. None unless every shard has them."""
    if any(part is None for part in parts):
        return None
    starts, last = np.cumsum([0, *map(len, parts)]), parts[0]

    def read(start: int, stop: int) -> np.ndarray:
        nonlocal last
        joined = np.empty((stop - start, *width), dtype)
        for place in np.flatnonzero((starts[:-1] < stop) & (starts[1:] > start)):
            if last is not parts[place] and isinstance(last, Blocks):
                last.release()
            last, (offset, end) = parts[place], starts[place : place + 2].tolist()
            low, high = max(start, offset), min(stop, end)
            own = as_numpy(last[low - offset : high - offset])
            if len(own) == len(joined) and isinstance(last, Blocks):  # a copy already
                return own.astype(dtype, copy=False)
            joined[low - start : high - start] = own
        return joined

    return Blocks((int(starts[-1]), *width), read)


def read_names(name: str, count: int, encoding: str | None = None) -> list[str]:
    """From a .npy file, a JSON list or vocabulary, or text with one name a line."""
    with naming(name):
        start = (file := File(name)).head()
        if re.match(_MAGIC[".npy"], start):
            names = array.tolist() if (array := np.load(file.path)).ndim == 1 else []
        else:
            text = file.path.read_text(encoding or json.detect_encoding(start), "surrogateescape")
            names = _names_in(text.lstrip("\ufeff").rstrip(" \t\n"))
        if len(names) != count:
            cure = "pass one for each" + (", and no header" if len(names) == count + 1 else "")
            raise FileError(f"it holds {len(names):,} names for {count:,} rows; {cure}")
        return as_text(names)


def _names_in(text: str) -> list[Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if isinstance(value, list):
        return value
    if not isinstance(value, dict):  # a blank line between others is a name
        return [line.strip(" \t") for line in text.split("\n")] if text else []
    if set(value.values()) == set(range(len(value))):
        return sorted(value, key=value.__getitem__)
    if set(value) == set(map(str, range(len(value)))):
        return [value[key] for key in sorted(value, key=int)]
    raise FileError("its JSON does not number the names from 0; pass a list")
