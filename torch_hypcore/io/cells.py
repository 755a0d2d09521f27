"""From lines and cells of text to typed columns, and JSON Lines, whose values may be mixed."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from io import TextIOWrapper
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .blocks import FileError
from .columns import FAMILIAR, KEEP_ROW, LABEL, Batches, as_table, choose, kind_of
from .limits import LONGEST_LINE
from .table import ReadOptions, Table

Line = tuple[int, str]

NUMBER = r"[-+−]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[eE][-+−]?\d+)?"
FRACTIONAL = ("decimal", "vector", "garbled")  # a garbled cell hides a decimal, as "(0.5)" does
NUMERIC = ("integer", *FRACTIONAL)
_CELL = re.compile(
    rf"(?P<integer>[-+−]?\d+)|(?P<decimal>{NUMBER})"
    r"|(?P<missing>|[-?]|\[\]|#?n/?a|<na>|null|none|[-+]?(?:nan|inf)|#[a-z/0]+[!?])"
    r"|(?P<vector>(?:tensor\(|array\()?[\[({][\s\"]*(?:np\.float\d+\()?"
    rf"(?:{NUMBER}|nan|null)[)\"]?[\s,]+[-+.\dn\"].*[\])}}])"
    r"|(?P<garbled>.*?(?<![\w.])\d+[.,]\d+(?:[ed][-+]?\d+)?(?![\w.]).*)|(?P<word>.*)",
    re.I | re.S,
)
# As Python, NumPy, torch and PostgreSQL print a vector.
_VECTOR = re.compile(r"(?:tensor|array)\(\[(.*)\][^\]]*\)|\[(.*)\]|\((.*)\)|\{(.*)\}", re.S)
_STAND_INS = 0x10FF80  # private characters, for bytes that do not decode, which Arrow refuses
_NAMES_TEXT = re.compile(f"{LABEL.pattern}|text|sentence|title|caption|description", re.I)
_TOTAL = re.compile(r"\s*(?:grand )?(?:total|sum)s?:?\s*", re.I)


def count(cells: Iterable[str], kinds: Collection[str]) -> int:
    """How many are of those kinds, which are the names of the groups in `_CELL`."""
    return sum(m.lastgroup in kinds for cell in cells if (m := _CELL.fullmatch(cell.strip())))


def holds_fractions(cells: Sequence[str]) -> bool:
    """Whether they outweigh words, which are then faults. NumPy writes row numbers as decimals."""
    plain = (c.replace("−", "-").replace(",", ".") for c in cells if count([c], ["decimal"]))
    fractions = sum(not float(cell).is_integer() for cell in plain)
    return fractions + count(cells, ["vector", "garbled"]) >= max(1, count(cells, ["word"]))


def read_lines(path: Path, options: ReadOptions) -> Iterator[Line]:
    """Numbered, with their ends."""
    size = path.stat().st_size
    with (
        path.open("rb") as raw,
        TextIOWrapper(raw, options.encoding, "surrogateescape", "") as file,
    ):
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE + 3), ""), 1):
            if len(line) > LONGEST_LINE + 2:
                raise FileError(f"line {number} has over {LONGEST_LINE:,} characters, the limit")
            if number % 1024 == 0:
                options.on_progress(raw.tell() / size)
            # Files get joined with their byte-order marks; DOS and fixed-width exports pad them.
            yield number, _shift(line.lstrip("\ufeff").rstrip("\0\x1a"), 0xDC80, _STAND_INS)


def _shift(text: str, old: int, new: int) -> str:
    """Moves the 128 characters from `old` on to those from `new` on."""
    if text.isascii():
        return text
    return re.sub(f"[{old:c}-{old + 127:c}]", lambda one: chr(ord(one[0]) - old + new), text)


def read_json(path: Path, options: ReadOptions) -> Table:
    """An object on each line, or one array. pyarrow's reader names no lines and changes dates."""
    rows, numbers, lines = list[Any](), [], read_lines(path, options)
    has_bools = False
    for number, line in lines:
        if not line.strip() or line.lstrip().startswith(("#", "//", "```")):
            continue
        is_array = not rows and line.lstrip().startswith("[")
        text = line + "".join(rest for _, rest in lines) if is_array else line.rstrip()
        has_bools |= "true" in text or "false" in text
        try:
            if not isinstance(value := json.loads(text), dict) and not is_array:
                raise json.JSONDecodeError("Expecting an object", text, 0)
            rows += value if is_array else [value]
        except json.JSONDecodeError as error:
            if is_array or not options.allow_missing:
                fault = f"line {number + error.lineno - 1} is no row of JSON ({error.msg})"
                raise FileError(fault if is_array else f"{fault}; {KEEP_ROW}") from None
            rows.append({})
        numbers.append(number)
    rows = [row if isinstance(row, dict) else {"vector": row} for row in rows]
    if not any(rows):
        raise FileError("no line holds a row of JSON; write one object a line")
    columns, untyped = {}, []
    for name in dict.fromkeys(chain.from_iterable(rows)):
        values, kind = [row.get(name) for row in rows], "mixed"
        with suppress(pa.ArrowException, OverflowError):
            columns[name] = pa.chunked_array([pa.array(values)])
            # Parquet cannot hold an object without fields.
            kind = "mixed" if "struct<>" in str(columns[name].type) else kind_of(columns[name].type)
        if has_bools and kind == "lists of floats":  # among which pyarrow takes true for 1
            kind = "mixed" if bool in map(type, chain(*filter(None, values))) else kind
        # As cells of text, mixed types and quoted numbers are read, or named by line.
        if kind == "mixed" or (
            kind == "lists of text" and count([json.dumps(values[0])], ["vector"])
        ):
            cells = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
            columns[name] = pa.chunked_array([cells])
            untyped.append(name)
    table = convert(columns, untyped, numbers if len(numbers) == len(rows) else None, options)
    return replace(table, form="JSON Lines")


def convert(
    columns: dict[str, pa.ChunkedArray],
    untyped: list[str],
    lines: Sequence[int] | None,
    options: ReadOptions,
) -> Table:
    """Chooses among the columns. Those that are `untyped` become numbers where they have to."""
    rows = max(map(len, columns.values()))
    has_total = rows > 2 and any(
        _TOTAL.fullmatch(columns[name][-1].as_py() or "") for name in untyped
    )
    types = {name: column.type for name, column in columns.items()}
    types |= {name: _type_of(name, columns[name][: rows - has_total]) for name in untyped}
    choice = choose(pa.schema(types), options)
    needed = dict.fromkeys([*choice.coordinates, *options.other_columns])
    wanted = [name for name in needed if columns[name].type == pa.string()]
    samples = {name: _sample(columns[name]) for name in wanted}
    marks = "".join(cell for name in wanted for cell in samples[name] if count([cell], ["decimal"]))
    for name in wanted:
        is_vectors = len(choice.coordinates) == 1 and any(map(_VECTOR.fullmatch, samples[name]))
        form = "comma" if marks.count(",") > marks.count(".") else "point"
        place = f"column {list(columns).index(name) + 1}"
        columns[name] = _numbers(columns[name], "vector" if is_vectors else form, place, lines)
        pa.default_memory_pool().release_unused()
    if has_total and all(columns[name].type == pa.float64() for name in choice.coordinates):
        values = np.stack([columns[name].to_numpy() for name in choice.coordinates], 1)
        rows -= np.allclose(values[:-1].sum(0), values[-1], 1e-3, 1e-3)  # "total" is also a word
    labels, groups = (
        list(map(_as_label, columns[name][:rows].to_pylist())) if name in untyped else None
        for name in (choice.labels, choice.groups)
    )
    columns |= {name: _as_written(columns[name][:rows]) for name in untyped}

    whole = pa.table({name: column[:rows] for name, column in columns.items()})
    records = Batches(options.name, whole.schema, [rows], lambda *_: iter(whole.to_batches()))
    table = as_table(records, choice, options, lines)
    table = replace(table, labels=labels or table.labels, groups=groups or table.groups)
    left_out = {"totals left out": f"line {lines[-1]}"} if lines and len(lines) > rows else {}
    return replace(table, rows=table.rows[:], choices=table.choices | left_out)


def _as_label(cell: str | None) -> str:
    return _shift(cell or "", _STAND_INS, 0xDC80).strip(" \t\0")


def _sample(column: pa.ChunkedArray) -> list[str]:
    """The first cells that are not empty."""
    filled = (chunk.filter(pc.not_equal(chunk, ""))[:200].to_pylist() for chunk in column.chunks)
    return [cell.strip() for cell in islice(chain.from_iterable(filled), 200) if cell.strip()]


def _type_of(name: str, column: pa.ChunkedArray) -> pa.DataType:
    if not holds_fractions(cells := _sample(column)):  # sorted classes start as a column of zeros
        cells = _sample(pa.chunked_array([column.unique()]))
    if not cells:
        return pa.null()
    if _NAMES_TEXT.fullmatch(name) and count(cells, ["word", "garbled", "vector"]):
        return pa.string()
    if count(cells, ["vector"]) > count(cells, ["decimal", "word"]):
        has_fractions = any(re.search(r"\d\.|\.\d|\de", cell) for cell in cells)
        return pa.list_(pa.float64() if has_fractions else pa.int64())
    if holds_fractions(cells):
        return pa.float64()
    if count(cells, ["word"]):  # among numbers, under a name such as "z", they are faults
        return (
            pa.float64() if FAMILIAR.fullmatch(name) and count(cells, ["decimal"]) else pa.string()
        )
    return pa.int64() if any(re.match("[^eE]*[1-9]", cell) for cell in cells) else pa.float64()


def _numbers(
    column: pa.ChunkedArray, form: str, place: str, lines: Sequence[int] | None
) -> pa.ChunkedArray:
    """A number with the other decimal mark is refused, since that mark may group thousands."""
    plain = pc.ascii_trim_whitespace(column)
    if form == "comma":
        plain = pc.replace_substring(pc.replace_substring(plain, ".", "!"), ",", ".")
    if form != "vector":
        with suppress(pa.ArrowInvalid):
            return plain.cast(pa.float64())
    values = []
    for row, cell in enumerate(chain.from_iterable(chunk.to_pylist() for chunk in plain.chunks)):
        try:
            values.append(_value(cell or "", form == "vector"))
        except ValueError:
            what = "a whole vector" if form == "vector" else f"a number with a decimal {form}"
            raise FileError(
                f"{f'line {lines[row]}' if lines else f'row {row}'}, {place} holds "
                f"{column[row].as_py()[:40]!r}, which is not {what}; mend it, or pass --columns, "
                "--delimiter or --skip-lines"
            ) from None
    return pa.chunked_array([values], pa.list_(pa.float64()) if form == "vector" else pa.float64())


def _value(cell: str, is_vector: bool) -> Any:
    if is_vector and (match := _VECTOR.fullmatch(cell)):
        inner = re.sub(r'np\.float\d+|["()]', "", match[match.lastindex or 0])
        # Commas part the values where there are any, so a decimal comma cannot pass for two.
        parts = inner.split("," if "," in inner else None)
        has_gaps = re.search("null|None|n/a", inner)
        return [_value(part, False) for part in parts] if has_gaps else np.array(parts, float)
    if count([cell], ["missing"]):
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
    if pc.any(pc.match_substring_regex(column, f"[{_STAND_INS:c}-\U0010ffff]")).as_py():
        raw = (_as_label(cell).encode(errors="surrogateescape") for cell in column.to_pylist())
        return pa.chunked_array([[cell.decode(errors="backslashreplace") for cell in raw]])
    return column
