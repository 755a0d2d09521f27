"""Files of named arrays: which array is the rows, which the labels, and who reads each format."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from .limits import FileError, check_loadable
from .space import space_in_state
from .table import Array, Blocks, File, ReadOptions, Table, as_numpy, as_text, is_float

Entries = Mapping[str, Array]

_MOST_LISTED = 8
_VALUES_EACH_MAPPING = 2**22
_COUNTS = re.compile(rb" *([1-9]\d{0,17})[ \t]+([1-9]\d{0,8})[ \t]*\r?\n")  # word2vec's first line
_WORD = re.compile(rb"\n*([^ ]{0,65536}) ")  # the original ends a record with a newline; gensim not
_REST_OF_PHRASE = re.compile(rb"[^\0-\x1f ]{0,256} ")


def choose(entries: Entries, form: str, options: ReadOptions) -> Table:
    """What the user named, or else the only matrix of floats and the only list of as many names."""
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


def left_on_disk(table: Table, file: File, map_rows: Callable[[], Array]) -> Table:
    """The rows are mapped anew for each run, since a lasting mapping counts as memory in use."""
    width, dtype = table.width, as_numpy(table.rows[:0]).dtype

    def read(start: int, stop: int) -> np.ndarray:
        rows, step = np.empty((stop - start, width), dtype), _VALUES_EACH_MAPPING // (width + 1) + 1
        for first in range(start, stop, step):
            with file.unchanged():
                run = rows[first - start : first - start + step]
                run[:] = as_numpy(map_rows()[first : first + len(run)])
        return rows

    return replace(table, rows=Blocks(tuple(table.rows.shape), read, dtype=table.rows.dtype))


def read_npy(file: File, options: ReadOptions) -> Table:
    if (array := _without_objects(lambda: np.load(file.path, mmap_mode="r"))) is None:
        raise FileError("it holds pickled objects; save an array of floats")
    # np.save can append to an open file, and np.load stops after the first array.
    if (offset := array.offset) + array.nbytes < file.size:
        raise FileError("it has data after its first array; save all rows as one array")
    table = choose({"": array}, ".npy", options)
    if options.vector:
        return table
    if not array.flags.c_contiguous:
        return left_on_disk(table, file, lambda: np.load(file.path, mmap_mode="r"))
    dtype, width = array.dtype, table.width

    def read(start: int, stop: int) -> np.ndarray:  # quicker than a mapping
        with file.unchanged():
            first = offset + start * width * dtype.itemsize
            flat = np.fromfile(file.path, dtype, (stop - start) * width, offset=first)
        return flat.reshape(stop - start, width)

    return replace(table, rows=Blocks(array.shape, read))


def read_npz(file: File, options: ReadOptions) -> Table:
    entries = {}
    with np.load(file.path) as archive:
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


def read_safetensors(file: File, options: ReadOptions) -> Table:
    from safetensors.torch import load_file

    table = choose(dict(sorted(load_file(file.path).items())), "safetensors", options)
    key = table.choices.get("key", "")
    return table if options.vector else left_on_disk(table, file, lambda: load_file(file.path)[key])


def read_matlab(file: File, options: ReadOptions) -> Table:
    from scipy.io import loadmat, whosmat

    check_loadable(sum(8 * math.prod(shape) for _, shape, _ in whosmat(file.path, appendmat=False)))
    entries, pending = {}, list(loadmat(file.path, simplify_cells=True, appendmat=False).items())
    for name, value in pending:
        if isinstance(value, dict):  # a struct
            pending += [(f"{name}.{field}", item) for field, item in value.items()]
        elif isinstance(value, np.ndarray | float | int):
            array = np.asarray(value)  # the rows of a char array are padded with spaces
            entries[name] = np.char.rstrip(array, " ") if array.dtype.kind == "U" else array
    return choose(entries, "MATLAB", options)


def read_hdf5(file: File, options: ReadOptions) -> Table:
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
            cells = (values(root[one]) if is_plain(root[one]) else np.ones(0) for one in array.flat)
            return np.array([cell.item() if cell.size == 1 else None for cell in cells], object)
        return array if kind is None else array.T.squeeze()

    names: list[str] = []
    with h5py.File(file.path, "r") as root:
        root.visit(names.append)
        items = {name.replace("/", "."): root[name] for name in names if is_plain(root[name])}
        check_loadable(sum(item.nbytes for item in items.values()))
        entries = {name: values(item) for name, item in items.items() if not name.startswith("#")}
        for item in (root, *items.values()):  # a curvature is often an attribute
            for name, value in item.attrs.items():
                if isinstance(value, np.number):
                    entries.setdefault(
                        f"{item.name}/{name}".strip("/").replace("/", "."), np.array(value)
                    )
    return choose(entries, "HDF5", options)


def is_binary_word2vec(start: bytes) -> bool:
    """Either form of word2vec may have words in any encoding, so it goes by how the lines end."""
    if not (counts := _COUNTS.match(start)) or not re.search(rb"[^\t\n\r -~]", start):
        return False
    ends = [line[-64:] for line in start[counts.end() :].splitlines() if line.strip()]
    return 2 * sum(bool(re.search(rb"[ \t,;][-+.\deE]*\d\s*$", end)) for end in ends) < len(ends)


def read_word2vec(file: File, options: ReadOptions) -> Table:
    """A word ends at a space, so the rest of a phrase looks like the first bytes of a vector."""
    check_loadable(2 * file.size)
    data = file.path.read_bytes()
    counts: Any = _COUNTS.match(data)
    (count, width), position = map(int, counts.groups()), counts.end()
    announced = f"line 1 announces {count:,} words with {width} float32 values each"
    words, vectors, doubts = [], bytearray(), list[int]()

    def oddness(start: int) -> float:
        """Bytes out of step give values of wild sizes, and leave their rest in the next word."""
        end = start + 4 * width
        after = data[end : end + 256].lstrip(b"\n").partition(b" ")[0]
        sizes = np.abs(np.frombuffer(data[start:end].ljust(4 * width), "<f4"))
        is_tame = ((sizes == 0) | ((sizes > 1e-12) & (sizes < 1e4))).all()
        both = (data[position:start].lstrip(b"\n") + after).decode(errors="replace")
        if not is_tame or re.search("[\0-\x1f\ufffd]", both):
            return math.inf
        usual = np.median(np.abs(np.frombuffer(vectors[-256:], "<f4"))) if vectors else 0
        return float(np.abs(np.log(sizes[sizes > 0] / (usual or 0.25))).sum())

    for row in range(count):
        if not (word := _WORD.match(data, position)) or word.end() + 4 * width > len(data):
            raise FileError(f"{announced}, but the file ends or is damaged at row {row:,}")
        starts = [word.end()]  # where its vector may start
        while len(starts) < 32 and (rest := _REST_OF_PHRASE.match(data, starts[-1])):
            starts.append(rest.end())
        start, *others = starts
        if others and (likely := [one for one in starts if oddness(one) < math.inf]):
            start, *others = likely
            rivals = (one for one in others if one < start + 4 * width)
            doubts += [row for one in rivals if oddness(one) <= oddness(start)]
        phrase, position = data[word.start(1) : start - 1], start + 4 * width
        words.append(phrase.decode(options.encoding or "utf-8", "surrogateescape"))
        vectors += data[start:position]
        options.on_progress(row / count)
    if data[position:].strip():
        raise FileError(f"{announced}, but {len(data) - position:,} more bytes follow them")
    if doubts:
        fault = f"the word {words[doubts[0]]!r} of row {doubts[0]:,} may go on after a space"
        if count < 1000 or any(" " in word for word in words):
            raise FileError(f"{fault}; save words with spaces in the text form")
        # Chance gives such a row once in 100,000, so a large file without phrases is still read.
        warnings.warn(f"{file.name}: {fault}, and then its vector is wrong", stacklevel=1)
    return Table(np.frombuffer(vectors, "<f4").reshape(count, width), "word2vec binary", words)
