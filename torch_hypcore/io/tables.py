"""Tells the kinds of table apart, and opens them. pyarrow is loaded only for those that need it."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .blocks import FileError, naming, stamp
from .limits import check_loadable
from .table import ReadOptions, Records, Table, as_tensor, as_text
from .unpack import head, plain_file

SPACE_KEY = b"torch_hypcore.space"  # in a schema's metadata, as JSON: the space and the rows' key
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}

_TEXT_FLAGS = ("skip_lines", "delimiter", "comment")
_VALUES_EACH_BATCH = 2**20
# Past any comments: an array or an object, or else an object after one damaged line.
_JSON = re.compile(
    r'(?:\s*(?:#|//|```).*\n)*\s*(?:\[\s*[\[{]|\{\s*"[^"]*"\s*:|.*\n\{"[^"]*":.*\}\s*(?:\n|\Z))'
)
_COUNTS = re.compile(rb" *([1-9]\d{0,17})[ \t]+([1-9]\d{0,8})[ \t]*\r?\n")
_WORD = re.compile(rb"\n*([^ ]{0,65536}) ")  # the original ends a record with a newline; gensim not
_REST_OF_PHRASE = re.compile(rb"[^\0-\x1f ]{0,256} ")


def matches_binary(start: bytes) -> bool:
    """Whether a file that starts so is Parquet or Arrow."""
    return start.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"))


def read(path: Path, options: ReadOptions) -> Table:
    """Any file that holds no arrays. `path` is plain, and stays readable while the table lives."""
    if matches_binary(start := head(path)):
        return _read_by_parts(path.absolute(), start, options)
    check_loadable(path.stat().st_size)
    if (counts := _COUNTS.match(start)) and re.search(rb"[^\t\n\r -~]", start):
        # Either form of word2vec may have words in any encoding, so it goes by how the lines end.
        ends = [line[-64:] for line in start[counts.end() :].splitlines() if line.strip()]
        if 2 * sum(bool(re.search(rb"[ \t,;][-+.\deE]*\d\s*$", end)) for end in ends) < len(ends):
            return _read_word2vec_binary(path.read_bytes(), counts, options)
    from . import cells, delimited

    options = replace(options, encoding=options.encoding or json.detect_encoding(start))
    text = start.decode(str(options.encoding), "replace")
    if len(re.findall("[\x01-\x08\x0e-\x19]", text)) > 2 + len(text) / 100:
        raise FileError("it is binary, in no format that is known; save the rows as a .npy file")
    if _JSON.match(text):
        options.refuse(_TEXT_FLAGS, "JSON Lines")
        return cells.read_json(path, options)
    return delimited.read(cells.read_lines(path, options), DELIMITERS, options)


def _read_by_parts(path: Path, start: bytes, options: ReadOptions) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from .columns import Batches, as_table, choose

    form, written = "Parquet" if start.startswith(b"PAR1") else "Arrow", stamp(path)
    options.refuse((*_TEXT_FLAGS, "encoding"), form)
    unthreaded = pa.ipc.IpcReadOptions(use_threads=False)

    class File(io.BufferedReader):
        def read(self, size: Any = -1) -> bytes:
            check_loadable(size)
            data = super().read(size)
            if stamp(path) != written:
                raise FileError("it changed while it was read; wait until it is written")
            return data

    def batches(group: int, names: list[str]) -> Iterator[pa.RecordBatch]:
        # Opened anew, since a folder may hold more shards than a process may keep open.
        with File(io.FileIO(path)) as file:
            if form == "Parquet":
                # Without a buffer, pyarrow reads a row group's whole column at once.
                parts = pq.ParquetFile(file, metadata=footer, buffer_size=2**20, pre_buffer=False)
                part = footer.row_group(group)
                values = sum(part.column(place).num_values for place in range(part.num_columns))
                rows = max(1, _VALUES_EACH_BATCH * part.num_rows // max(1, values))
                yield from parts.iter_batches(rows, [group], names, use_threads=False)
            elif start.startswith(b"ARROW1"):
                yield pa.ipc.open_file(file, options=unthreaded).get_batch(group)
            else:
                yield from pa.ipc.open_stream(file, options=unthreaded)

    with File(io.FileIO(path)) as file:
        if form == "Parquet":
            footer, schema = (whole := pq.ParquetFile(file)).metadata, whole.schema_arrow
            lengths = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
        elif start.startswith(b"ARROW1"):
            schema = (whole := pa.ipc.open_file(file, options=unthreaded)).schema
            lengths = [len(whole.get_batch(group)) for group in range(whole.num_record_batches)]
        else:
            schema = (whole := pa.ipc.open_stream(file, options=unthreaded)).schema
            lengths = [sum(map(len, whole))]
            file.seek(-4, io.SEEK_END)
            if any(file.read(4)):  # cut between two batches, it would read as a shorter stream
                raise FileError("its Arrow stream has no end mark, so it may be cut short")
    if sum(lengths) == 0:
        return Table(np.empty((0, 1)), form)
    saved = json.loads((schema.metadata or {}).get(SPACE_KEY, "{}"))
    if saved.get("key") in schema.names and not (options.key or options.columns or options.vector):
        options = replace(options, key=str(schema.names.index(saved["key"]) + 1))
    table = as_table(
        Batches(options.name, schema, lengths, batches), choose(schema, options), options
    )
    space = {name: saved[name] for name in ("c", "coordinates", "scale") if name in saved}
    return replace(table, form=form, space=space)


def _read_word2vec_binary(data: bytes, counts: re.Match[bytes], options: ReadOptions) -> Table:
    options.refuse((*_TEXT_FLAGS, "columns", "key", "labels_from", "groups_from"), "word2vec")
    (count, width), position = map(int, counts.groups()), counts.end()
    announced = f"line 1 announces {count:,} words with {width} float32 values each"

    def is_vector(start: int) -> bool:
        """Bytes out of step give values of wild sizes, and leave their rest in the next word."""
        sizes = np.abs(np.frombuffer(data[start : start + 4 * width].ljust(4 * width), "<f4"))
        after = data[start + 4 * width : start + 4 * width + 256].lstrip(b"\n").partition(b" ")[0]
        is_word = not re.search("[\0-\x1f\ufffd]", after.decode(errors="replace"))
        return is_word and bool(((sizes == 0) | ((sizes > 1e-12) & (sizes < 1e4))).all())

    words, vectors = [], bytearray()
    for row in range(count):
        if not (word := _WORD.match(data, position)) or word.end() + 4 * width > len(data):
            raise FileError(f"{announced}, but the file ends or is damaged at row {row:,}")
        # The format cannot tell the rest of a phrase from a vector that starts with such bytes.
        start = word.end()
        while (rest := _REST_OF_PHRASE.match(data, start)) and not is_vector(start):
            start = rest.end()
        start = start if start == word.end() or is_vector(start) else word.end()
        phrase, position = data[word.start(1) : start - 1], start + 4 * width
        words.append(phrase.decode(options.encoding or "utf-8", "surrogateescape"))
        vectors += data[start:position]
        options.on_progress(row / count)
    if data[position:].strip():
        raise FileError(f"{announced}, but {len(data) - position:,} more bytes follow them")
    return Table(np.frombuffer(vectors, "<f4").reshape(count, width), "word2vec binary", words)


def numbers_of(records: Records, name: str) -> Tensor:
    """One column of a file's own rows as float64, with NaN where a value is missing."""
    from .columns import as_floats

    return as_tensor(as_floats(records.take(slice(None), [name])[0], name))


def read_names(name: str, count: int, encoding: str | None = None) -> list[str]:
    """From a .npy file, a JSON list or vocabulary, or text with one name a line."""
    with naming(name), plain_file(name) as path:
        if head(path).startswith(b"\x93NUMPY"):
            array = np.load(path, allow_pickle=False)
            names = array.tolist() if array.ndim == 1 else []
        else:
            text = path.read_text(encoding or json.detect_encoding(head(path)), "surrogateescape")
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
