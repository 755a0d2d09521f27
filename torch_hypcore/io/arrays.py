"""Files of named arrays: which array is the rows, which the labels, and who reads each format."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .blocks import Array, FileError, Mapped, as_numpy, stamp
from .limits import check_loadable
from .saved_space import space_in_state
from .table import ReadOptions, Table, as_text

Entries = Mapping[str, Array]

_MOST_LISTED = 8


def choose(entries: Entries, form: str, options: ReadOptions) -> Table:
    if options.vector:
        return Table(_only_column(entries, options), form)
    key = _only_matrix(entries) if options.key is None else options.key
    if not _is_matrix(rows := _look_up(entries, key, "--key")):
        raise FileError(
            f"{repr(key) if key else 'it'} holds {rows.dtype} in shape {tuple(rows.shape)}, but an "
            "embedding is a dense array of floating-point numbers in shape [n, D]"
        )

    def as_labels(name: str | None, flag: str) -> list[str] | None:
        if name is not None and (shape := _look_up(entries, name, flag).shape) != (len(rows),):
            raise FileError(
                f"{name!r} has shape {tuple(shape)}, not one label for each of {len(rows):,} "
                f"rows; pass another {flag}"
            )
        return None if name is None else as_text(entries[name])

    texts = [name for name, value in entries.items() if _is_text(value, len(rows))]
    named = options.labels_from or (texts[0] if len(texts) == 1 else None)
    why = f"it has no list of {len(rows):,} names"
    why = f"{_listing(texts, entries)} could each be" if texts else why
    space, curvatures = space_in_state(entries)
    return Table(
        rows,
        form,
        labels=as_labels(named, "--labels-from"),
        why_no_labels=f"{why}; pass --labels-from KEY",
        groups=as_labels(options.groups_from, "--groups-from"),
        space=space if len(matrices(entries)) == 1 else {},
        curvatures=curvatures,
        choices={what: name for what, name in (("key", key), ("labels", named)) if name},
    )


def matrices(entries: Entries) -> list[str]:
    """Each only once: checkpoints often hold a tensor by itself and in the model's state."""
    distinct: dict[object, str] = {}
    for name, x in entries.items():
        if _is_matrix(x):
            place = (x.data_ptr(), x.shape, x.stride()) if isinstance(x, Tensor) else id(x)
            distinct.setdefault(place, name)
    return list(distinct.values())


def is_float(value: Array) -> bool:
    return value.is_floating_point() if isinstance(value, Tensor) else value.dtype.kind == "f"


def _is_matrix(value: Array) -> bool:
    return value.ndim == 2 and is_float(value)


def _is_text(value: Array, rows: int) -> bool:
    return rows > 0 and value.shape == (rows,) and isinstance(value[0], str | bytes)


def _only_matrix(entries: Entries) -> str:
    distinct = matrices(entries)
    names = distinct or [name for name, value in entries.items() if value.ndim]
    if len(names) == 1:
        return names[0]
    listed = _listing(names, entries)
    if distinct:
        raise FileError(f"{listed} could each be the embedding; pass --key")
    raise FileError(f"it holds {listed}, and no floating-point array in shape [n, D]")


def _only_column(entries: Entries, options: ReadOptions) -> np.ndarray:
    names = [name for name, value in entries.items() if value.ndim]
    if options.key is None and len(names) != 1:
        raise FileError(f"it holds {_listing(names, entries)}; name the key of the numbers")
    array = as_numpy(_look_up(entries, options.key or names[0], "the key"))
    if array.dtype.kind not in "biuf" or array.size != len(array):
        raise FileError(f"it holds {array.dtype} in shape {array.shape}; pass one number a row")
    return np.array(array, np.float64).reshape(-1, 1)


def _look_up(entries: Entries, name: str, flag: str) -> Array:
    if name not in entries:
        raise FileError(f"{flag} {name} is not in it; it holds {_listing(entries, entries)}")
    return entries[name]


def _listing(names: Iterable[str], entries: Entries) -> str:
    ranked = sorted(names, key=lambda n: (_is_matrix(entries[n]), entries[n].shape), reverse=True)
    shown = ", ".join(f"{name!r} {list(entries[name].shape)}" for name in ranked[:_MOST_LISTED])
    hidden = len(ranked) - _MOST_LISTED
    return f"{shown} and {hidden} more" if hidden > 0 else shown or "no arrays"


def _by_parts(
    load: Callable[[Path], Entries], path: Path, form: str, options: ReadOptions
) -> Table:
    """For a `load` that maps the file."""
    written = stamp(path)
    table = choose(load(path), form, options)
    key = table.choices.get("key", "")
    rows = Mapped(options.name, path, written, lambda path: load(path)[key], table.rows)
    return table if options.vector else replace(table, rows=rows)


def read_npy(path: Path, options: ReadOptions) -> Table:
    def load(path: Path) -> Entries:
        array = _without_objects(lambda: np.load(path, mmap_mode="r"))
        if array is None:
            raise FileError("it holds pickled objects; save an array of floats")
        # np.save can append to an open file, and np.load stops after the first array.
        if array.offset + array.nbytes < path.stat().st_size:
            raise FileError("it has data after its first array; save all rows as one array")
        return {"": array}

    return _by_parts(load, path, ".npy", options)


def read_npz(path: Path, options: ReadOptions) -> Table:
    entries = {}
    with np.load(path) as archive:
        check_loadable(sum(member.file_size for member in archive.zip.infolist()))
        for name in archive:
            if (array := _without_objects(archive.get, name)) is not None:
                entries[name] = array
            elif name in (options.key, options.labels_from, options.groups_from):
                raise FileError(f"{name!r} holds pickled objects; save it as floats or as str")
    return choose(entries, ".npz", options)


def _without_objects(load: Callable[..., Any], *arguments: str) -> Any:
    """None where NumPy refuses to unpickle, which only its message tells from other faults."""
    try:
        return load(*arguments)
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        return None


def read_safetensors(path: Path, options: ReadOptions) -> Table:
    from safetensors.torch import load_file

    def load(path: Path) -> Entries:
        return dict(sorted(load_file(path).items()))

    return _by_parts(load, path, "safetensors", options)


def read_matlab(path: Path, options: ReadOptions) -> Table:
    from scipy.io import loadmat, whosmat

    check_loadable(sum(8 * math.prod(shape) for _, shape, _ in whosmat(path, appendmat=False)))
    entries, pending = {}, list(loadmat(path, simplify_cells=True, appendmat=False).items())
    for name, value in pending:
        if isinstance(value, dict):  # a struct
            pending += [(f"{name}.{field}", item) for field, item in value.items()]
        elif isinstance(value, np.ndarray | float | int):
            array = np.asarray(value)  # the rows of a char array are padded with spaces
            entries[name] = np.char.rstrip(array, " ") if array.dtype.kind == "U" else array
    return choose(entries, "MATLAB", options)


def read_hdf5(path: Path, options: ReadOptions) -> Table:
    """MATLAB 7.3 is HDF5 too. It stores by columns, text as UTF-16, and cells as references."""
    import h5py

    def is_plain(item: Any) -> bool:
        # External and virtual data would be read from whichever other files they name.
        return isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)

    def values(item: Any) -> np.ndarray:
        array, kind = np.asarray(item[()]), item.attrs.get("MATLAB_class")
        if item.attrs.get("MATLAB_empty"):  # its data are then its shape
            return np.array("")
        if kind in (b"char", "char"):
            lines = np.atleast_2d(array.T).astype("<u2")
            return np.array([line.tobytes().decode("utf-16-le").rstrip(" ") for line in lines])
        if kind in (b"cell", "cell") and array.size == max(array.shape):
            cells = (
                values(file[cell]) if is_plain(file[cell]) else np.ones(0) for cell in array.flat
            )
            return np.array([cell.item() if cell.size == 1 else None for cell in cells], object)
        return array if kind is None else array.T.squeeze()

    names: list[str] = []
    with h5py.File(path, "r") as file:
        file.visit(names.append)
        items = {name.replace("/", "."): file[name] for name in names if is_plain(file[name])}
        check_loadable(sum(item.nbytes for item in items.values()))
        entries = {name: values(item) for name, item in items.items() if not name.startswith("#")}
    return choose(entries, "HDF5", options)
