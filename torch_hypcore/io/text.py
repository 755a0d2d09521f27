"""Text as an Arrow table: what a cell holds, cells as typed columns, and JSON Lines."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from io import TextIOWrapper
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from .columns import FAMILIAR, KEEP_ROW, LABEL, OwnRows, as_table, choose, kind_of, texts
from .limits import FileError, check_loadable
from .table import File, ReadOptions, Table

Line = tuple[int, str]

LONGEST_LINE = 2**24  # characters
NUMBER = r"[-+−]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[eE][-+−]?\d+)?"
_CELL = re.compile(
    rf"(?P<i>[-+−]?\d+)|(?P<d>{NUMBER})"
    r"|(?P<m>|[-?]|\[\]|#?n/?a|<na>|null|none|[-+]?(?:nan|inf)|#[a-z/0]+[!?])"
    r"|(?P<v>(?:tensor\(|array\()?[\[({][\s\"]*(?:np\.float\d+\()?"
    rf"(?:{NUMBER}|nan|null)[)\"]?[\s,]+[-+.\dn\"].*[\])}}])"
    r"|(?P<g>.*?(?<![\w.])\d+[.,]\d+(?:[ed][-+]?\d+)?(?![\w.]).*)|(?P<w>.*)",
    re.I | re.S,
)
# As Python, NumPy, torch and PostgreSQL print a vector.
_VECTOR = re.compile(r"(?:tensor|array)\(\[(.*)\][^\]]*\)|\[(.*)\]|\((.*)\)|\{(.*)\}", re.S)
_NAMES_TEXT = re.compile(f"{LABEL.pattern}|text|sentence|title|caption|description", re.I)
_TOTAL = re.compile(r"\s*(?:grand )?(?:total|sum)s?:?\s*", re.I)


def kinds_of(cells: Iterable[str]) -> str:
    """A letter for each: integer, decimal, missing, vector, word, or garbled, as "(0.5)" is."""
    return "".join(match.lastgroup or "" for c in cells if (match := _CELL.fullmatch(c.strip())))


def count(cells: Iterable[str], kinds: str) -> int:
    return sum(map(kinds_of(cells).count, kinds))


def holds_fractions(cells: Sequence[str]) -> bool:
    """Whether they outweigh words, which are then faults. NumPy writes row numbers as decimals."""
    plain = (c.replace("−", "-").replace(",", ".") for c in cells if count([c], "d"))
    needed = max(1, (kinds := kinds_of(cells)).count("w")) - kinds.count("v") - kinds.count("g")
    fractions = (cell for cell in plain if not float(cell).is_integer())
    return len(list(islice(fractions, max(0, needed)))) >= needed


def read_lines(file: File, options: ReadOptions) -> Iterator[Line]:
    """Numbered, with their ends."""
    with TextIOWrapper(
        raw := file.path.open("rb"), options.encoding, "surrogateescape", ""
    ) as text:
        for number, line in enumerate(iter(partial(text.readline, LONGEST_LINE + 3), ""), 1):
            if len(line) > LONGEST_LINE + 2:
                raise FileError(f"line {number} has over {LONGEST_LINE:,} characters, the limit")
            if number % 1024 == 0:
                options.on_progress(raw.tell() / file.size)
            # Files get joined with their byte-order marks; DOS and fixed-width exports pad them.
            yield number, line.lstrip("\ufeff").rstrip("\0\x1a")


def as_strings(cells: list[str]) -> pa.Array:
    """Bytes that did not decode are kept as they were."""
    try:
        return pa.array(cells, pa.string())
    except UnicodeEncodeError:
        return pa.array([cell.encode(errors="surrogateescape") for cell in cells]).view(pa.string())


def read_json(file: File, options: ReadOptions) -> Table:
    """An object on each line, or one array."""
    lines: Sequence[int] | None
    if (whole := _plain_json(file, options)) is not None:
        columns = dict(zip(whole.column_names, whole.columns, strict=True))
        lines = range(1, len(whole) + 1)
    else:
        columns, lines = _any_json(file, options)
    untyped = [name for name, column in columns.items() if isinstance(column, list)]
    columns |= {name: pa.chunked_array([as_strings(columns[name])]) for name in untyped}
    return replace(from_columns(file, columns, untyped, lines, options), form="JSON Lines")


def _plain_json(file: File, options: ReadOptions) -> pa.Table | None:
    """None unless pyarrow reads it rightly. It names no lines, and rounds integers past int64."""
    data = file.path.read_bytes().rstrip()
    lines = data.count(b"\n") + 1
    is_plain = data.startswith(b"{") and data.count(b"\n{") == lines - 1
    # An older pyarrow shifts the values of lists that start with null.
    if not is_plain or options.encoding != "utf-8" or re.search(rb"\[\s*null", data):
        return None
    reading = pa.json.ReadOptions(block_size=min(LONGEST_LINE, len(data) + 1))
    with suppress(pa.ArrowException):
        whole = pa.json.read_json(pa.BufferReader(data), reading)
        if dates := [(one.name, pa.string()) for one in whole.schema if one.type == "timestamp[s]"]:
            parsing = pa.json.ParseOptions(explicit_schema=pa.schema(dates))
            names = whole.column_names
            whole = pa.json.read_json(pa.BufferReader(data), reading, parsing).select(names)
        whole.validate(full=True)
        is_faithful = not any(_may_be_rounded(one) or _needs_cells(one) for one in whole.columns)
        return whole if is_faithful and len(whole) == lines else None
    return None


def _may_be_rounded(column: pa.ChunkedArray) -> bool:
    if pa.types.is_struct(column.type):
        return any(map(_may_be_rounded, column.flatten()))
    if pa.types.is_list(column.type):
        return _may_be_rounded(pc.list_flatten(column))
    ends = pc.min_max(column).as_py().values() if column.type == pa.float64() else ()
    return any(abs(end) >= 2**53 for end in ends)


def _needs_cells(column: pa.ChunkedArray) -> bool:
    """For vectors of quoted numbers, dates within lists, and {}, which Parquet cannot hold."""
    is_quoted = kind_of(column.type) == "lists of text" and count(
        [json.dumps(column[0].as_py())], "v"
    )
    return bool(is_quoted or re.search("struct<>|timestamp\\[", str(column.type)))


def _any_json(file: File, options: ReadOptions) -> tuple[dict[str, Any], list[int] | None]:
    """The columns and each row's line. A column of mixed types comes as a list of its cells."""
    check_loadable(file.size, "a twentieth")
    rows, numbers, lines = list[Any](), [], read_lines(file, options)
    for number, line in lines:
        if not line.strip() or line.lstrip().startswith(("#", "//", "```")):
            continue
        is_array = not rows and line.lstrip().startswith("[")
        text = line + "".join(rest for _, rest in lines) if is_array else line.rstrip()
        try:
            if not isinstance(value := json.loads(text), dict) and not is_array:
                raise json.JSONDecodeError("Expecting an object", text, 0)
            rows += value if is_array else [value]
        except json.JSONDecodeError as error:
            if text.strip() == "{":  # each of its lines would count as a damaged row
                raise FileError(
                    f"line {number} starts an object of several lines; write one object a line"
                ) from None
            if is_array or not options.allow_missing:
                fault = f"line {number + error.lineno - 1} is no row of JSON ({error.msg})"
                raise FileError(fault if is_array else f"{fault}; {KEEP_ROW}") from None
            rows.append({})
        numbers.append(number)
    rows = [row if isinstance(row, dict) else {"vector": row} for row in rows]
    if not any(rows):
        raise FileError("no line holds a row of JSON; write one object a line")
    names = dict.fromkeys(chain.from_iterable(rows))
    columns = {name: _json_column([row.get(name) for row in rows]) for name in names}
    return columns, numbers if len(numbers) == len(rows) else None


def _json_column(values: list[Any]) -> pa.ChunkedArray | list[str]:
    with suppress(pa.ArrowException, OverflowError, UnicodeEncodeError):
        column = pa.chunked_array([pa.array(values)])
        kind = kind_of(column.type)
        cells = chain.from_iterable(filter(None, values)) if "lists" in kind else values
        has_bools = "floats" in kind and bool in map(type, cells)  # pyarrow takes true for 1
        if not (has_bools or _needs_cells(column)):
            return column
    return [v if isinstance(v, str) else "" if v is None else json.dumps(v) for v in values]


def from_columns(
    file: File, columns: dict[str, Any], untyped: list[str], lines: Any, options: ReadOptions
) -> Table:
    """Chooses among the columns. Those that are `untyped` become numbers where they have to."""
    rows = max(map(len, columns.values()))
    has_total = rows > 2 and any(_TOTAL.fullmatch(texts(columns[n][-1:])[0]) for n in untyped)
    types = {name: column.type for name, column in columns.items()}
    types |= {name: _type_of(name, columns[name][: rows - has_total]) for name in untyped}
    choice = choose(pa.schema(types), options)
    needed = dict.fromkeys([*choice.coordinates, *options.other_columns])
    samples = {name: _sample(columns[name]) for name in needed if columns[name].type == pa.string()}
    marks = "".join(cell for cell in chain(*samples.values()) if count([cell], "d"))
    for name, sample in samples.items():
        is_vectors = len(choice.coordinates) == 1 and any(map(_VECTOR.fullmatch, sample))
        form = "comma" if marks.count(",") > marks.count(".") else "point"
        place = f"column {list(columns).index(name) + 1}"
        columns[name] = _numbers(columns[name], "vector" if is_vectors else form, place, lines)
        pa.default_memory_pool().release_unused()
    if has_total and all(columns[name].type == pa.float64() for name in choice.coordinates):
        values = np.stack([columns[name].to_numpy() for name in choice.coordinates], 1)
        rounding = min(1e-3, 1e-2 * abs(values[:-1]).max())  # "total" is also a word
        rows -= np.allclose(values[:-1].sum(0), values[-1], 1e-3, rounding)
    named = {
        what: [cell.strip(" \t\0") for cell in texts(columns[name][:rows])]
        for what, name in (("labels", choice.labels), ("groups", choice.groups))
        if name in untyped
    }
    columns |= {name: _as_written(columns[name][:rows]) for name in untyped}
    whole = pa.table({name: column[:rows] for name, column in columns.items()})
    records = OwnRows(whole.schema, [rows], [lambda _: iter(whole.to_batches())])
    table: Any = as_table(file, records, choice, options, lines)
    left_out = {"totals left out": f"line {lines[-1]}"} if lines and len(lines) > rows else {}
    return replace(table, rows=table.rows[:], choices=table.choices | left_out, **named)


def _sample(column: pa.ChunkedArray) -> list[str]:
    """The first cells that are not empty."""
    filled = (texts(chunk.filter(pc.not_equal(chunk, ""))[:200]) for chunk in column.chunks)
    return [cell.strip() for cell in islice(chain.from_iterable(filled), 200) if cell.strip()]


def _type_of(name: str, column: pa.ChunkedArray) -> pa.DataType:
    if not holds_fractions(cells := _sample(column)):  # sorted classes start as a column of zeros
        cells = _sample(pa.chunked_array([column.unique()]))
    if not cells:
        return pa.null()
    if _NAMES_TEXT.fullmatch(name) and count(cells, "wgv"):
        return pa.string()
    if count(cells, "v") > count(cells, "dw"):
        has_fractions = any(re.search(r"\d\.|\.\d|\de", cell) for cell in cells)
        return pa.list_(pa.float64() if has_fractions else pa.int64())
    if holds_fractions(cells):
        return pa.float64()
    if count(cells, "w"):  # among numbers, under a name such as "z", they are faults
        return pa.float64() if FAMILIAR.fullmatch(name) and count(cells, "d") else pa.string()
    return pa.int64() if any(re.match("[^eE]*[1-9]", cell) for cell in cells) else pa.float64()


def _numbers(column: pa.ChunkedArray, form: str, place: str, lines: Any) -> pa.ChunkedArray:
    """A number with the other decimal mark is refused, since that mark may group thousands."""
    plain = pc.ascii_trim_whitespace(column)
    if form == "comma":
        plain = pc.replace_substring(pc.replace_substring(plain, ".", "!"), ",", ".")
    if form != "vector":
        with suppress(pa.ArrowInvalid):
            return plain.cast(pa.float64())
    values = []
    for row, cell in enumerate(chain.from_iterable(map(texts, plain.chunks))):
        try:
            values.append(_value(cell, form == "vector"))
        except ValueError:
            what = "a whole vector" if form == "vector" else f"a number with a decimal {form}"
            raise FileError(
                f"{f'line {lines[row]}' if lines else f'row {row}'}, {place} holds "
                f"{texts(column[row : row + 1])[0][:40]!r}, which is not {what}; mend it, or pass "
                "--columns, --delimiter or --skip-lines"
            ) from None
    return pa.chunked_array([values], pa.list_(pa.float64()) if form == "vector" else pa.float64())


def _value(cell: str, is_vector: bool) -> Any:
    if is_vector and (match := _VECTOR.fullmatch(cell)):
        inner = re.sub(r'np\.float\d+|["()]', "", match[match.lastindex or 0])
        # Commas part the values where there are any, so a decimal comma cannot pass for two.
        parts = inner.split("," if "," in inner else None)
        has_gaps = re.search("null|None|n/a", inner)
        return [_value(part, False) for part in parts] if has_gaps else np.array(parts, float)
    if count([cell], "m"):
        return None
    if is_vector or "_" in cell:
        raise ValueError(cell)
    return float(re.sub("[−－]", "-", cell).replace("．", "."))


def _as_written(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text becomes numbers if these print as it reads, unlike "007". Stray bytes read \\xNN."""
    if column.type != pa.string():
        return column
    for parse in (int, float):
        with suppress(ValueError, OverflowError):
            parse(next(iter(_sample(column)), ""))
            cells = column.to_pylist()
            values = [parse(cell) if cell else None for cell in cells]
            if all(str(value) == cell for value, cell in zip(values, cells, strict=True) if cell):
                return pa.chunked_array([values])
    with suppress(pa.ArrowInvalid):
        column.validate(full=True)
        return column
    raw = column.cast(pa.binary()).to_pylist()
    return pa.chunked_array([[cell.decode(errors="backslashreplace") for cell in raw]])
