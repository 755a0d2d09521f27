"""Arrow data as a table: which columns are the rows, labels and groups, and their values."""

from __future__ import annotations

import bisect
import io
import itertools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from torch import Tensor

from .limits import FileError, check_loadable, naming
from .table import (
    SPACE_KEY,
    VALUES_EACH_READ,
    Blocks,
    File,
    ReadOptions,
    Table,
    as_tensor,
    as_text,
    natural_order,
)

KEEP_ROW = "pass --on-invalid clip to count it as a row that is not finite"
LABEL = re.compile(
    r"(?:.*[ _.-])?(?:label|name|word|token|id|key|node|vertex|entity|synset|class|target)s?", re.I
)
_ROW_NUMBER = re.compile(r"|#|index|idx|row|no\.?|unnamed: ?\d+|__index_level_\d+__", re.I)
_POLAR = r"(?:.*[._ ])?(?:r|rad|radius|rho|theta|phi|angle|kappa|θ|φ|κ)\.?"
_COORDINATE = re.compile(rf"[xyzt]|(?:[xyzed]|dim|emb|embedding|coord)[_ ]?\d+|{_POLAR}", re.I)
_MEASURE = re.compile(r"(?:.*[ _.-])?(?:weight|score|tau|loss)s?", re.I)
_LIKE_A_COORDINATE = re.compile(r"w|[a-z]_?0|.*(?:coord|(?<![a-z])time(?![a-z])).*", re.I)
FAMILIAR = re.compile(f"{LABEL.pattern}|{_COORDINATE.pattern}|{_MEASURE.pattern}", re.I)
_NAMING = {"score": "pass --scores-from COLUMN", "weight": "pass --sample-weight-from COLUMN"}
_TEXT = (pa.string(), pa.large_string(), pa.string_view())


class Choice(NamedTuple):
    coordinates: list[str]  # one column of vectors, or a column for each coordinate
    labels: str | None = None
    groups: str | None = None


def choose(schema: pa.Schema, options: ReadOptions) -> Choice:
    """What the user named, and otherwise what the columns' names and types make plain."""
    kinds, names = {field.name: kind_of(field.type) for field in schema}, schema.names
    if len(kinds) < len(names):
        raise FileError("two of its columns have one name; rename one")
    if absent := set(options.other_columns) - set(names):
        raise FileError(f"it has no column {absent.pop()!r} among {_listing(names)}")
    free = [name for name in names if name not in options.other_columns]
    numeric = [n for n in free if kinds[n] in ("floats", "integers") and not n.startswith("__")]
    if options.vector:
        wanted = options.vector if options.key is None else options.key
        found = [n for n in names if not _names_rows(n)] if names[1:] else names  # if only one
        if wanted in names or options.key is not None:
            found = [name for name in names if name == wanted]
        if len(found) != 1:
            cure = _NAMING.get(options.vector, "save the numbers by themselves")
            raise FileError(f"it has no column {wanted!r} among {_listing(names)}; {cure}")
        return Choice(found)
    labels = _find(options.labels_from, names, "--labels-from")
    groups = _find(options.groups_from, names, "--groups-from")
    if (key := _find(options.key, names, "--key")) is not None:
        coordinates = [key]
    elif options.columns is not None:
        coordinates = _find_all(options.columns, names)
    else:
        coordinates = _coordinates({n: kinds[n] for n in free if n not in (labels, groups)})
    if both := {labels, groups} & set(coordinates):
        raise FileError(f"its column {both.pop()!r} cannot hold both labels and coordinates")
    text = [name for name in free if kinds[name] == "text"]
    ranked = [*filter(LABEL.fullmatch, text), *text, *filter(LABEL.fullmatch, numeric)]
    ranked += filter(_ROW_NUMBER.fullmatch, numeric if options.delimiter else ())
    best = (name for name in ranked if name not in coordinates)
    return Choice(coordinates, next(best, None) if labels is None else labels, groups)


def _coordinates(kinds: dict[str, str]) -> list[str]:
    """The only column of vectors, or else the only family of names."""
    if len(vectors := [name for name in kinds if kinds[name] == "lists of floats"]) > 1:
        raise FileError(f"{_listing(vectors)} could each be the embedding; pass --key")
    if vectors:
        return vectors
    names = [name for name in kinds if not _names_rows(name)]
    known = set(filter(_COORDINATE.fullmatch, names))
    sure = {n for n in names if kinds[n] == "floats" or (n in known and kinds[n] != "text")}
    numbers = [name for name in names if name in sure or kinds[name] == "integers"]
    families: dict[str, list[str]] = {}
    for name in numbers:
        families.setdefault(_family(name), []).append(name)
    large = [family for family in families.values() if len(family) > 1 and sure & set(family)]
    if len(numbers) == 1 or "".join(numbers).lower() in "abcdefghijklmnopqrstuv":
        large = [numbers]
    family = large[0] if len(large) == 1 else []
    strays = sure - set(family)
    is_familiar = bool(family) and (family[0] in known or family[0].isdecimal())
    # Beside a column of lists, such as quantised vectors, a few numbers are seldom the embedding.
    if not is_familiar and (lists := [name for name in kinds if "lists" in kinds[name]]):
        fault = f"its column {lists[0]!r} holds {kinds[lists[0]]}, and none holds vectors of floats"
        raise FileError(f"{fault}; pass --key if it is the embedding, or --columns for numbers")
    is_doubtful = strays & known or any(map(_LIKE_A_COORDINATE.fullmatch, strays))
    if is_doubtful or not (is_familiar or (family and all(map(_MEASURE.fullmatch, strays)))):
        listed = _listing(numbers or list(kinds))
        raise FileError(f"it is not plain which of {listed} are coordinates; pass --columns")
    if whole := [name for name in family if name not in sure]:
        fault = f"{whole[0]!r} holds whole numbers, which may be labels"
        raise FileError(f"{fault}; pass --columns with the coordinates")
    # Text amid the family is a damaged coordinate, which its cells will show.
    stems = {*map(_family, family)}
    span = names[names.index(family[0]) : names.index(family[-1]) + 1]
    found = [name for name in span if _family(name) in stems]
    # Names that differ by an axis or a number say their own order, wherever the columns stand.
    is_ordered = len(stems) == 1 and "*polar" not in stems
    return sorted(found, key=lambda name: natural_order(name.lower())) if is_ordered else found


def are_titles(words: list[str]) -> bool:
    """Whether the words of a comment, above columns of fractions, name those or are mere prose."""
    has_family = len(set(map(_family, words))) < len(words)
    return has_family or any(map(_MEASURE.fullmatch, words))


def _names_rows(name: str) -> bool:
    return bool(LABEL.fullmatch(name) or _ROW_NUMBER.fullmatch(name))


def _family(name: str) -> str:
    """What is common to `dim0 dim1`, to `pos_x pos_y`, or to `r theta`."""
    if re.fullmatch(_POLAR, name, re.I):
        return "*polar"
    varying = r"\d+" if re.search(r"\d", name) else "(?<![a-z])[xyzt](?![a-z])"
    return re.sub(varying, "*", name.lower())


def _find(text: str | None, names: list[str], flag: str) -> str | None:
    """A column by its place, which counts from 1 as in cut(1), or by its name in any case."""
    if text is None:
        return None
    found = [text] if text in names else [n for n in names if n.lower() == text.strip().lower()]
    if len(found := names[int(text) - 1 : int(text)] if text.strip().isdecimal() else found) != 1:
        cure = f"pass a number from 1 to {len(names)}, or one of {_listing(names)}"
        raise FileError(f"{flag} {text} is not one column; {cure}")
    return found[0]


def _find_all(text: str, names: list[str]) -> list[str]:
    """From a list such as "2-4,7", "3-" or "r,theta"."""
    parts: list[str] = []
    for part in text.split(","):
        span = re.fullmatch(r"\s*(\d{1,6})-(\d{0,6})\s*", part)
        parts += map(str, range(int(span[1]), int(span[2] or len(names)) + 1)) if span else [part]
    found = [str(_find(part, names, "--columns")) for part in parts]
    if not found or len(set(found)) < len(found):
        raise FileError(f"--columns {text} names no column or one twice; pass a list like 2-4,7")
    return found


def _listing(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def kind_of(kind: pa.DataType) -> str:
    """Such as "floats", "integers", "text" or "lists of floats"."""
    if hasattr(kind := _plain(kind), "value_field"):
        return f"lists of {kind_of(kind.value_type)}"
    if pa.types.is_floating(kind) or (pa.types.is_decimal(kind) and kind.scale > 0):
        return "floats"
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        return "integers"
    return "text" if kind in _TEXT else str(kind)


def _plain(kind: pa.DataType) -> pa.DataType:
    """Without an extension's or a dictionary's wrapping."""
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _without_views(kind: pa.DataType) -> pa.DataType:
    """pyarrow cannot take rows from the views in which polars keeps text."""
    if not re.search("(?:string|binary)_view", str(kind)):
        return kind
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if hasattr(kind, "value_field"):
        return pa.large_list(_without_views(kind.value_type))
    return pa.large_string() if kind_of(kind) == "text" else pa.large_binary()


class OwnRows:
    """A table's rows with all their columns, in groups that can be read only from their start.

    Each of `readers` takes the names of columns, and gives the batches of one group.
    """

    def __init__(self, schema: pa.Schema, lengths: list[int], readers: list[Callable]) -> None:
        self.schema, self.names, self.lengths, self.readers = schema, schema.names, lengths, readers
        self.starts = list(itertools.accumulate(lengths, initial=0))
        # For each list of columns: the batch that was read last, its rows, and its group's rest.
        self._held: dict[tuple[str, ...], tuple[pa.RecordBatch, range, Iterator]] = {}

    @staticmethod
    def joined(shards: list[OwnRows]) -> OwnRows:
        """A column that a shard lacks is null in its rows, and one of mixed types is text."""
        fields: dict[str, pa.Field] = {}
        for field in (field for shard in shards for field in shard.schema):
            both = [pa.schema([one]) for one in (fields.get(field.name, field), field)]
            try:
                fields[field.name] = pa.unify_schemas(both, promote_options="permissive")[0]
            except pa.ArrowException:
                fields[field.name] = field.with_type(pa.string())
        return OwnRows(
            pa.schema(fields.values(), shards[0].schema.metadata),
            [length for shard in shards for length in shard.lengths],
            [reader for shard in shards for reader in shard.readers],
        )

    def from_row(self, row: int, names: list[str]) -> pa.RecordBatch:
        """That row and the rest of its batch. Reading in ascending order is quickest."""
        start = self.starts[group := bisect.bisect_right(self.starts, row) - 1]
        batch, rows, rest = self._held.pop(tuple(names), (None, range(0), iter(())))
        if batch is None or not start <= rows.start <= row:
            rows, rest = range(start, start), self.readers[group](names)
        while row not in rows:
            batch = next(rest)
            rows = range(rows.stop, rows.stop + len(batch))
        self._held[tuple(names)] = batch, rows, rest
        return batch.slice(row - rows.start)

    def release(self, names: list[str]) -> None:
        self._held.pop(tuple(names), None)

    def take(self, rows: np.ndarray | slice, names: Sequence[str] | None = None) -> pa.Table:
        """Those rows in the order asked, with all columns or those named."""
        asked = map(self.schema.field, self.names if names is None else names)
        fields = [field.with_type(_without_views(field.type)) for field in asked]
        schema = pa.schema(fields, self.schema.metadata)
        rows = np.arange(*rows.indices(self.starts[-1])) if isinstance(rows, slice) else rows
        left, parts = np.sort(rows), []
        while len(left):
            batch = self.from_row(int(left[0]), schema.names)
            inside, left = np.split(left, [left.searchsorted(left[0] + len(batch))])
            held = dict(zip(batch.schema.names, batch.columns, strict=True))
            columns = [held.get(one.name, pa.nulls(len(batch))).cast(one.type) for one in schema]
            parts.append(pa.record_batch(columns, schema=schema).take(inside - inside[0]))
        self.release(schema.names)
        return pa.Table.from_batches(parts, schema).take(rows.argsort().argsort())

    def numbers(self, name: str) -> Tensor:
        """One column as float64, with NaN where a value is missing."""
        _check_numeric(name, self.schema.field(name).type)
        return as_tensor(_numpy(self.take(slice(None), [name])[0].combine_chunks()).astype(float))


def read_by_parts(file: File, form: str, options: ReadOptions) -> Table:
    """Parquet, or Arrow as a file or a stream."""
    import pyarrow.parquet as pq

    class Checked(io.BufferedReader):
        largest = 0  # of the reads so far, since the check itself reads a file

        def read(self, size: Any = -1) -> bytes:
            if size > self.largest:
                check_loadable(size)
                self.largest = size
            with file.unchanged():
                return super().read(size)

    is_stream, unthreaded = file.head()[0] == 0xFF, pa.ipc.IpcReadOptions(use_threads=False)
    with Checked(io.FileIO(file.path)) as raw:
        if form == "Parquet":
            footer, schema = (whole := pq.ParquetFile(raw)).metadata, whole.schema_arrow
            lengths = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
        elif not is_stream:
            schema = (whole := pa.ipc.open_file(raw, options=unthreaded)).schema
            lengths = [len(whole.get_batch(group)) for group in range(whole.num_record_batches)]
        else:
            schema = (whole := pa.ipc.open_stream(raw, options=unthreaded)).schema
            lengths = [sum(map(len, whole))]
            raw.seek(-4, io.SEEK_END)
            if any(raw.read(4)):  # cut between two batches, it would read as a shorter stream
                raise FileError("its Arrow stream has no end mark, so it may be cut short")
    if sum(lengths) == 0:
        return Table(np.empty((0, 1)), form)
    # Of an index whose numbers count up, pandas stores only the range.
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    ranges = [one for one in indexes if isinstance(one, dict) and isinstance(one["name"], str)]
    ranges = [one for one in ranges if one["name"] not in schema.names]

    def batches(group: int, first: int, names: list[str]) -> Iterator[pa.RecordBatch]:
        # Opened anew, since a folder may hold more shards than a process may keep open.
        with naming(file.name), Checked(io.FileIO(file.path)) as raw:
            if form == "Parquet":
                # Without a buffer, pyarrow reads a row group's whole column at once.
                parts = pq.ParquetFile(raw, metadata=footer, buffer_size=2**20, pre_buffer=False)
                part = footer.row_group(group)
                values = sum(part.column(place).num_values for place in range(part.num_columns))
                rows = max(1, VALUES_EACH_READ * part.num_rows // max(1, values))
                stored = parts.iter_batches(rows, [group], names, use_threads=False)
            elif not is_stream:
                stored = [pa.ipc.open_file(raw, options=unthreaded).get_batch(group)]
            else:
                stored = pa.ipc.open_stream(raw, options=unthreaded)
            for batch in stored:
                for one in ranges:
                    index = one["start"] + one["step"] * np.arange(first, first + len(batch))
                    batch = batch.append_column(one["name"], pa.array(index))
                first += len(batch)
                yield batch

    saved = json.loads((schema.metadata or {}).get(SPACE_KEY, "{}"))
    if saved.get("key") in schema.names and not (options.key or options.columns or options.vector):
        options = replace(options, key=str(schema.names.index(saved["key"]) + 1))
    fields = pa.schema([*((one["name"], pa.int64()) for one in ranges), *schema], schema.metadata)
    firsts = itertools.accumulate(lengths[:-1], initial=0)
    readers: list[Callable] = [partial(batches, *place) for place in enumerate(firsts)]
    table = as_table(file, OwnRows(fields, lengths, readers), choose(schema, options), options)
    space = {name: saved[name] for name in ("c", "coordinates", "scale") if name in saved}
    return replace(table, form=form, space=space)


def as_table(
    file: File, records: OwnRows, choice: Choice, options: ReadOptions, lines: Any = None
) -> Table:
    """A missing value or a vector of another length is named, and never shifts a row."""
    names, count = choice.coordinates, records.starts[-1]
    types = [_plain(records.schema.field(name).type) for name in names]
    is_vectors = len(names) == 1 and hasattr(types[0], "value_field") and not options.vector
    types = [types[0].value_type] if is_vectors else types
    for name, kind in zip(names, types, strict=True):
        _check_numeric(name, kind)
    width, row = 0 if is_vectors else len(names), 0
    while not width and row < count:  # the first vector sets it
        lengths = _lengths(records.from_row(row, names)[names[0]])
        width, row = int(lengths[(lengths > 0).argmax()]), row + len(lengths)
    if not width:
        raise FileError(f"its column {names[0]!r} holds no vector; pass another --key")
    records.release(names)

    def numbers(columns: list[pa.Array], first: int) -> np.ndarray:
        def refuse(faulty: Any, fault: str) -> None:
            if faulty.any():
                row = first + int(faulty.argmax())
                if lines and options.delimiter and not row:
                    fault += f", or --skip-lines {lines[0]} if it is a title"
                raise FileError(f"row {row}{f' (line {lines[row]})' if lines else ''} {fault}")

        lengths = _lengths(columns[0]) if is_vectors else np.full(len(columns[0]), width)
        refuse((lengths != width) & (lengths > 0), f"has another length than the first, {width}")
        columns = [columns[0].cast(_plain(columns[0].type)).flatten()] if is_vectors else columns
        if not options.allow_missing:
            refuse(lengths == 0, f"has no vector; {KEEP_ROW}")
            for name, column in zip(names, columns, strict=True):
                if column.null_count:
                    gaps = _numpy(column.is_null()).reshape(len(lengths), -1).any(1)
                    refuse(gaps, f"lacks a value in {name!r}; {KEEP_ROW}")
        arrays = list(map(_numpy, columns))
        found = arrays[0].reshape(-1, width) if is_vectors else np.stack(arrays, 1)
        if lengths.all():
            return found
        rows = np.full((len(lengths), width), np.nan)
        rows[lengths > 0] = found
        return rows

    def blocks(names: list[str], convert: Callable, dtype: str, *width: int) -> Blocks:
        def read(start: int, stop: int) -> np.ndarray:
            rows, row = np.empty((stop - start, *width), dtype), start
            with naming(file.name):
                while row < stop:
                    batch = records.from_row(row, names).select(names)[: stop - row]
                    rows[row - start : row - start + len(batch)] = convert(batch.columns, row)
                    row += len(batch)
            if stop == count:
                records.release(names)
            return rows

        return Blocks((count, *width), read, partial(records.release, names))

    size = max(kind.bit_width // 8 if pa.types.is_floating(kind) else 8 for kind in types)
    rows = blocks(names, numbers, "f8" if options.vector else f"f{size}", width)
    labels, groups = (
        None if name is None else blocks([name], lambda columns, _: texts(columns[0]), "O")
        for name in (choice.labels, choice.groups)
    )
    choices = {"key": names[0]} if is_vectors else {"columns": _listing(names).replace(", ", ",")}
    choices |= {} if choice.labels is None else {"labels": choice.labels or "(unnamed)"}
    why = "it has no column of text; pass --labels-from COLUMN"
    table = Table(rows, "", labels, why, lines, groups=groups, choices=choices, records=records)
    return table if is_vectors else replace(table, titles=tuple(names))


def texts(column: pa.Array | pa.ChunkedArray) -> list[str]:
    """Bytes that do not decode are kept, as Python keeps them in file names."""
    cells = (column.cast(pa.large_binary()) if column.type in _TEXT else column).to_pylist()
    return as_text(["" if cell is None else cell for cell in cells])


def _check_numeric(name: str, kind: pa.DataType) -> None:
    if kind_of(kind) not in ("floats", "integers", "bool"):
        raise FileError(f"the column {name!r} holds {kind_of(kind)}, where numbers are needed")


def _lengths(column: pa.Array) -> np.ndarray:
    return pc.list_value_length(column.cast(_plain(column.type))).fill_null(0).to_numpy()


def _numpy(column: pa.Array) -> np.ndarray:
    if pa.types.is_decimal(column.type):  # the direct cast is not rounded rightly
        column = column.cast(pa.string()).cast(pa.float64())
    return column.cast(_plain(column.type)).to_numpy(zero_copy_only=False)
