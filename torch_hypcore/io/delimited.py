"""Delimited text and word2vec text: one look at the first lines, then one strict pass.

`csv` cuts the cells, since pyarrow's reader names no lines, cannot keep the place of a short row,
and lets an unclosed quote swallow the rows after it.
"""

from __future__ import annotations

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from statistics import mode
from typing import Any

import numpy as np
import pyarrow as pa

from .columns import FAMILIAR, KEEP_ROW, are_titles, texts
from .limits import FileError
from .table import DELIMITERS, File, ReadOptions, Table
from .text import (
    LONGEST_LINE,
    NUMBER,
    Line,
    as_strings,
    count,
    from_columns,
    holds_fractions,
    kinds_of,
    read_lines,
)

Record = tuple[int, list[str]]  # the line that it starts on, and its cells

_BARE_VECTOR = r'(?:tensor|array)\(\[[^\]"]*\][^()\n]*\)|[\[{][-+.,\deEnaul ]*[\]}]'
_CHARACTERS_EACH_CHUNK = 2**20
_FENCE = re.compile(r"\s*```\w*\s*")


@dataclass
class _Layout:
    delimiter: str
    comment: str | None
    is_padded: bool  # with spaces after the delimiters
    width: int = 0
    used: int = 0  # the columns after these were empty, so a row may leave them out
    numeric: Sequence[int] = ()  # the columns of fractions, or else of whole numbers
    has_remarks: bool = True  # after rows, which is possible unless they end in text
    first: int = 0  # the line
    header: Sequence[str] = ()
    announced: int | None = None  # the number of rows, as word2vec gives it on the line above

    def records(self, lines: Iterable[Line]) -> Iterator[Record]:
        mark = "#" if self.comment is None else self.comment
        sign, cut = re.escape(mark) or "(?!)", re.escape(self.delimiter)
        comment = re.compile(rf"[ \t]*(?!#N/A|#[A-Z/0]+[!?]){sign}")  # no spreadsheet's error
        remark = re.compile(rf'((?:^|{cut}) *{NUMBER})[ \t]+{sign}(?:[ \t][^"]*)?\s*$')
        vector = rf"({_BARE_VECTOR}) *(?={cut}|\s*$)"
        bare = re.compile(rf'(?:^|(?<={cut})) *(?:(?:"[^"]*(?:"|$))+|{vector})')
        lone = re.compile(rf'^(?!"(?:[^"]|"")*"\s)"[^{cut}]*(?=(?:\s+{NUMBER})+\s*$)')
        starts, first = list[int](), self.first

        def feed() -> Iterator[str]:
            for number, line in lines:
                if not starts:  # inside a quoted cell, every line is text
                    if mark in line and comment.match(line):
                        if not self._is_row(number, line):
                            continue
                    elif number < first or not line or line.isspace():
                        continue
                    if "`" in line and _FENCE.fullmatch(line):
                        continue
                    line = remark.sub(r"\1", line) if mark in line and self.has_remarks else line
                    # Unquoted, a vector would be cut at its own commas.
                    if ("[" in line or "{" in line) and not self.announced:
                        line = bare.sub(lambda cell: f'"{cell[1]}"' if cell[1] else cell[0], line)
                    # A vocabulary holds quotes, which would swallow the rows up to the next one.
                    if line[0] == '"' and self.delimiter in " \t" and not self.announced:
                        line = lone.sub(lambda cell: '"' + cell[0].replace('"', '""') + '"', line)
                    if self.delimiter == " ":
                        line = line.replace("\t", " ").rstrip(" \r\n") + "\n"
                starts.append(number)
                yield line

        dialect: dict[str, Any] = {"delimiter": self.delimiter, "skipinitialspace": self.is_padded}
        dialect["quoting"] = csv.QUOTE_NONE if self.announced else csv.QUOTE_MINIMAL
        limit = csv.field_size_limit(LONGEST_LINE)
        try:
            for cells in csv.reader(feed(), strict=True, **dialect):
                yield starts[0], cells
                starts.clear()
        except csv.Error as error:
            raise FileError(
                f"line {starts[0]} opens a quote that no cell closes; put that cell in quotes, and "
                "double those inside it"
            ) from error
        finally:
            csv.field_size_limit(limit)

    def _is_row(self, number: int, line: str) -> bool:
        """For a line that starts as a comment does. So may a label, such as a hashtag."""
        if not self.first or 0 in self.numeric:
            return False
        cells = line.split(None if self.delimiter == " " else self.delimiter)
        has_vector = bool(re.search(r"[\[({]\s*[-+]?\d*\.", line))
        is_like_a_row = has_vector or count(cells[1:], "idvg") >= len(self.numeric)
        if re.match(r"\s*#+ +[^-+.\d ]", line):  # prose, or a row whose text is a Markdown heading
            is_like_a_row &= self.delimiter != " " and len(cells) >= self.used
        if is_like_a_row and self.comment is None and not (self.announced or has_vector):
            raise FileError(
                f"line {number} may be a comment, or a row with the label {cells[0][:40]!r}; pass "
                "--comment '#' to pass over such lines, or --comment '' to read them"
            )
        return is_like_a_row and (self.comment is None or bool(self.announced))

    def sample(self, lines: list[Line]) -> list[Record]:
        found: list[Record] = []
        with suppress(FileError):  # they may end inside quotes
            found += islice(self.records(lines), 200)
        return found

    def fit(self, cells: list[str]) -> list[str]:
        """Brought to the width, if it differs by empty last cells or by spaces in a label."""
        extra = len(cells) - self.width
        if len(cells) >= self.used and not "".join(cells[self.width :]).strip():
            return cells[: self.width] + [""] * -extra
        if self.delimiter == " " and extra > 0:
            worded = (place for place, cell in enumerate(cells) if count([cell], "w"))
            at = 0 if self.announced else next(worded, 0)
            words = cells[at : at + extra + 1]
            if count(words, "w") and not count(words[-1:], "d"):
                return [*cells[:at], " ".join(words), *cells[at + extra + 1 :]]
        return cells

    def as_header(self, cells: list[str]) -> list[str]:
        """The names of the columns, or nothing if the cells are no header."""
        if len(cells) == self.width - 1 and 0 not in self.numeric:
            cells = ["", *cells]  # R leaves out the cell above its row names
        names = [cell.strip() for cell in self.fit(cells)]
        if len(names) != self.width or any(cells[self.width :]) or count(names, "dvg"):
            return []
        digits = [name for name in names if name.isdecimal()]  # as pandas names unnamed columns
        counts_up = any(digits == [str(at + i) for i in range(len(digits) or 1)] for at in (0, 1))
        above = [names[column] for column in self.numeric]
        is_header = 2 * count(above, "w") > len(above) or (counts_up and {*above} & {*digits})
        return names if is_header else []


def _shape(lines: list[Line], options: ReadOptions) -> _Layout:
    """The delimiter that gives the most numbers in rows of one width, and those rows' columns."""

    def score(layout: _Layout) -> tuple[int, ...]:
        rows = [kinds_of(cells) for _, cells in layout.sample(lines)]
        votes = Counter((kind, len(row)) for row in rows for kind in row if row[1:] or kind == "v")
        vectors, decimals, integers = (
            max((n for (kind, _), n in votes.items() if kind == one), default=0) for one in "vdi"
        )
        return vectors, decimals, 0 if decimals else integers, all(row[1:] for row in rows[:2])

    text = "".join(line for _, line in lines)
    delimiters = [options.delimiter] if options.delimiter else DELIMITERS.values()
    layouts = (
        _Layout(one, options.comment, one == " " or f'{one} "' in text) for one in delimiters
    )
    layout = max(layouts, key=score)
    counted = [(cells, n) for _, cells in layout.sample(lines) if (n := count(cells, "idvg"))]
    if not counted:
        list(layout.records(lines))  # raises, if a quote is the cause
        cure = "pass --skip-lines, --delimiter, --comment or --encoding if it has some"
        raise FileError(f"no row of numbers is near its top; {cure}")
    counted = [(cells, n) for cells, n in counted if count(cells, "dvg")] or counted
    usual = mode(n for _, n in counted for _ in range(n))
    widths = [len(cells) for cells, n in counted if n == usual]
    layout.width = layout.used = mode(widths)
    if layout.delimiter == " " and usual < layout.width:  # labels of several words widen their rows
        layout.width = layout.used = min(width for width in widths if width > usual)
    rows = [row for cells, _ in counted if len(row := layout.fit(cells)) == layout.width]
    columns = dict(enumerate(zip(*rows, strict=True)))
    whole = [place for place, cells in columns.items() if count(cells[-1:], "idvg")]
    layout.numeric = [place for place, cells in columns.items() if holds_fractions(cells)] or whole
    layout.used = 1 + max(place for place, cells in columns.items() if "".join(cells).strip())
    layout.has_remarks = not count(columns[layout.used - 1], "w")
    return layout


def _pass_preamble(layout: _Layout, records: list[Record], is_scores: bool) -> list[list[str]]:
    """Moves past titles and headers, but nothing that may be a damaged row. Gives the headers."""
    headers: list[list[str]] = []
    labels, is_title = layout.width - len(layout.numeric), True
    for place, (number, cells) in enumerate(records):
        row, header, below = layout.fit(cells), layout.as_header(cells), records[place + 1 :]
        values = [row[column] for column in layout.numeric] if len(row) == layout.width else []
        has_numbers = count(values, "idvg") and not count(values, "w")
        counts = re.fullmatch(r"([1-9]\d*) (\d+)", " ".join(cells)) if is_title and below else None
        if header and has_numbers:
            if headers or (is_scores and layout.width == 1):
                break
            if not _numbers_the_columns(header, values, below):
                cure = f"pass --skip-lines {number - 1} to read it, or --skip-lines {number}"
                raise FileError(f"line {number} may be a row or may number the columns; {cure}")
        elif (
            counts and max(len(layout.numeric), layout.width - 1) <= int(counts[2]) <= layout.width
        ):
            layout.first, layout.announced = number + 1, int(counts[1])
            layout.numeric = range(layout.width - int(counts[2]), layout.width)
            break
        elif has_numbers and (count(values, "dvg") or len(cells) <= layout.width):
            break
        words = sum(bool(re.search(r"[^\W\d]{2}", cell)) for cell in cells)
        # A spreadsheet pads a title to the width of a row, and the empty row below gives it away.
        is_apart = len(cells) != layout.width or bool(below and not "".join(below[0][1]).strip())
        is_title &= is_apart and not header and (words > labels or not count(cells, "idvg"))
        headers += [header] if header else []
        if header or is_title:
            layout.first = below[0][0] if below else number + 1
    return headers


def _numbers_the_columns(cells: list[str], values: list[str], below: list[Record]) -> bool:
    """(0, 1, 2) is no point of a ball. (0, 1) is suspect only where no other row is like it."""
    is_unlike = not any(count(other[-2:], "i") for _, other in below)
    is_named = all(FAMILIAR.fullmatch(cell) for cell in cells if count([cell], "w"))
    is_header = count(cells, "i") > 2 or (len(values) == 2 and is_unlike and is_named)
    return is_header and "0" in cells and bool(below)


def _look(sample: list[Line], options: ReadOptions) -> _Layout:
    skipped = options.skip_lines or 0
    body = [line for line in sample if line[0] > skipped]
    layout = _shape(body, options)
    records = layout.sample(body)
    above = [layout.sample([line]) for line in sample if line[0] <= skipped]
    headers = [layout.as_header(cells) for _, cells in chain(*above)]
    layout.first = skipped + 1
    if options.skip_lines is None:
        headers = _pass_preamble(layout, records, bool(options.vector))
    # Of the names of groups, of columns and of units, those of columns differ the most.
    layout.header = max(reversed(headers), key=lambda names: len({*names} - {""}), default=[])
    comments = [line for number, line in sample if number < records[0][0] and line.strip()]
    if comments and not layout.header:  # a comment may name the columns, or may be mere prose
        names = layout.as_header(re.split(r"\s*[,;|\t]\s*|\s+", comments[-1].lstrip("#% ").strip()))
        is_asked = options.columns or options.labels_from or options.groups_from
        titles = [names[place] for place in layout.numeric if names]
        if is_asked or options.other_columns or are_titles(titles):
            layout.header = names
    return layout


def read(file: File, options: ReadOptions) -> Table:
    lines, sample, size, skipped = read_lines(file, options), [], 0, options.skip_lines or 0
    for number, line in lines:
        sample += [(number, line)] if number > skipped - 8 else []
        if (size := size + len(line) * (number > skipped)) > 2**17 and number > skipped + 16:
            break
    layout = _look(sample, options)
    body = chain((line for line in sample if line[0] > skipped), lines)
    columns, numbers = _read_cells(
        body, layout, _CHARACTERS_EACH_CHUNK * len(sample) // size + 1, options
    )
    if layout.announced not in (None, len(numbers)):
        number = layout.first - 1
        raise FileError(
            f"line {number} announces {layout.announced:,} rows, but {len(numbers):,} follow; pass "
            f"--skip-lines {number} to read them all the same, or --skip-lines {number - 1} if it "
            "is a row"
        )
    if options.vector and layout.width > 1 and not layout.header:
        fault = f"line {numbers[0]} holds {dict(sample)[numbers[0]].strip()[:40]!r}"
        raise FileError(f"{fault}; pass one number a line, with a decimal point")

    names = list(layout.header) or [f"column {place + 1}" for place in range(layout.width)]
    repeats = Counter(names)
    names = [n if repeats[n] == 1 else f"{n or 'Unnamed:'} {i + 1}" for i, n in enumerate(names)]
    is_word2vec = layout.announced and 0 not in layout.numeric
    is_wide = layout.numeric[1:] or count(texts(columns[layout.numeric[0]][:8]), "v")
    leads = is_wide and not layout.header and 0 not in layout.numeric
    if is_word2vec or (leads and _are_ids(texts(columns[0][:4096]))):
        names[0] = "id"
    cells = dict(zip(names, columns, strict=True))
    columns.clear()  # so that each column's text is dropped as it becomes numbers
    table = from_columns(file, cells, names, numbers, replace(options, delimiter=layout.delimiter))
    name = next((n for n in DELIMITERS if DELIMITERS[n] == layout.delimiter), layout.delimiter)
    choices = {"delimiter": name, "first line": str(numbers[0]), **table.choices}
    if table.titles:
        choices["columns"] = _spans([place + 1 for place in map(names.index, table.titles)])
    table = replace(table, form="word2vec text" if is_word2vec else "text", choices=choices)
    return table if layout.header else replace(table, titles=(), records=None)


def _read_cells(
    lines: Iterable[Line], layout: _Layout, step: int, options: ReadOptions
) -> tuple[list[pa.ChunkedArray], Sequence[int]]:
    """Columns of text, made `step` rows at a time, and each row's line."""
    width, numbers, filled, held = layout.width, array("q"), 0, list[str]()
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]

    def flush() -> None:
        flat = as_strings(held)
        for place, column in enumerate(chunks):
            column.append(flat.take(np.arange(place, len(flat), width)))
        held.clear()

    for number, cells in layout.records(lines):
        if cells[0].strip() or "".join(cells).strip():
            filled = len(numbers) + 1
        elif len(layout.numeric) < layout.used:  # a spreadsheet's blank line
            continue
        else:  # between rows with nothing but coordinates, this is how pandas writes NaN
            cells = [""] * width
        if len(cells) != width and len(cells := layout.fit(cells)) != width:
            if len(cells) > width or not options.allow_missing:
                cure = KEEP_ROW if len(cells) < width else "pass --delimiter if it is cut wrongly"
                cure += "" if numbers else f", or --skip-lines {number} if it is no row"
                raise FileError(f"line {number} has {len(cells)} cells, and a row {width}; {cure}")
            # Nothing tells which cell is the missing one.
            cells = ["" if 0 in layout.numeric else cells[0], *[""] * (width - 1)]
        numbers.append(number)
        held += cells
        if len(numbers) % step == 0:
            flush()
    flush()
    return [pa.chunked_array(column)[:filled] for column in chunks], numbers[:filled]


def _are_ids(cells: list[str]) -> bool:
    """Distinct whole numbers, or the row numbers as the decimals that NumPy writes."""
    if all(cell.strip().isdecimal() for cell in cells):
        return len(set(cells)) == len(cells) > 1
    with suppress(ValueError):
        return float(cells[0]) in (0, 1) and set(np.diff(np.array(cells, float))) == {1}
    return False


def _spans(places: list[int]) -> str:
    """As --columns takes them."""
    is_run = len(places) > 1 and set(np.diff(places)) == {1}
    return f"{places[0]}-{places[-1]}" if is_run else ",".join(map(str, places))
