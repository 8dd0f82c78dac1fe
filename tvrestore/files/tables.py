"""A table of numbers from text, as people and spreadsheets save it."""

import codecs
import csv
import re
import unicodedata

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eEdD][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")
# Comments and brackets. A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_NOT_DATA = re.compile(r"(^|\s)(#(?!N/A|[A-Z/0]+[!?])|%|//).*|[\[\]]")

Row = tuple[int, list[str]]  # a line's number and its cells


def decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if data[1::2].count(0) > len(data) / 3 or data[::2].count(0) > len(data) / 3:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")  # Only labels can differ between code pages.


def parse_table(text: str) -> np.ndarray:
    """The numbers, without comments, titles, a header row or a column of row labels."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = re.sub("[\ufeff\u200b\x1a]", "", re.sub(r"\],\s*\[", "\n", text))
    lines = [
        (number, re.sub(_NOT_DATA, "", line))
        for number, line in enumerate(text.splitlines(), start=1)
    ]
    separator = _separator([line for _, line in lines if re.search(r"\d", line)])
    rows = [(number, _cells(line, separator)) for number, line in lines]
    rows = _without_labels(_without_empty_columns([row for row in rows if any(row[1])]))
    if not rows:
        raise ValueError("no table of numbers found")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise ValueError(f"line {number} has {len(cells)} values, not {len(rows[0][1])}")
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                raise ValueError(
                    f"line {number} has {cell or 'an empty cell'!r:.40} where a number should be"
                )
    if (
        separator == ","
        and len(rows) > 1
        and all(len(c) == 2 and c[0] == "0" != c[1] and c[1].isdigit() for _, c in rows)
    ):
        raise ValueError("this could be one column with decimal commas, or two; use decimal points")
    return _numbers(rows)


def _separator(lines: list[str]) -> str | None:
    """None for runs of white space."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    numeric = [line for line in bare if not re.search(r"[^\W\d_eE]{2}", line)] or bare
    for mark in ";|\t":
        inside = [line.strip().rstrip(";") for line in numeric]
        if 2 * sum(mark in line for line in inside) > len(inside) and not (
            mark == "\t" and ",\t" in inside[-1]
        ):
            return mark
    words = [line.replace(";", " ").split() for line in numeric]
    spaced = any(len(row) > 1 for row in words)
    if spaced and all(_DECIMAL_COMMA.fullmatch(word) for row in words[1:] or words for word in row):
        return None
    return "," if 2 * sum("," in line for line in numeric) > len(numeric) else None


def _cells(line: str, separator: str | None) -> list[str]:
    line = line if separator == ";" else line.rstrip().rstrip(";")
    cells = (
        line.split()
        if separator is None
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    )
    return [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    used = {i for _, cells in rows if _is_data(cells) for i, cell in enumerate(cells) if cell}
    return [(number, [c for i, c in enumerate(cells) if i in used]) for number, cells in rows]


def _is_data(cells: list[str]) -> bool:
    """Mostly numbers, but for a label in front."""
    filled = [cell for cell in cells if cell]
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in filled[len(filled) > 2 :]]
    return 2 * sum(numbers) > len(numbers)


def _without_labels(rows: list[Row]) -> list[Row]:
    data = [i for i, (_, cells) in enumerate(rows) if _is_data(cells)]
    if not data:
        return []
    # A footer is words. A last row that starts with a number is data, however damaged.
    numbered = [i for i, (_, cells) in enumerate(rows) if cells[1:] and _NUMBER.fullmatch(cells[0])]
    last = max(data + numbered)
    titled, rows = data[0] > 0, rows[data[0] : last + 1]
    first, body = rows[0][1], [cells for _, cells in rows[1:]]
    if len(body) > 1:
        # pandas numbers the columns, and with an index leaves the corner empty.
        cornered = not first[0] or len(first) == len(body[0]) - 1
        names = first[1:] if not first[0] else first
        fractional = any(not cell.isdigit() for cells in body for cell in cells)
        if _counts(names) and (cornered or fractional or len(body) == len(first)):
            titled, rows = True, rows[1:]
    labels = [cells[0] for _, cells in rows]
    named = not any(_NUMBER.fullmatch(label) for label in labels)
    if len(rows[0][1]) > 1 and (named or (titled and len(rows) > 1 and _counts(labels))):
        return [(number, cells[1:]) for number, cells in rows]
    return rows


def _counts(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells == [str(i + s) for i in range(len(cells))] for s in (0, 1))


def _numbers(rows: list[Row]) -> np.ndarray:
    marked = [(n, cell) for n, cells in rows for cell in cells if "." in cell or "," in cell]
    telling = [
        cell
        for _, cell in marked
        if not _THOUSANDS.fullmatch(cell) or ("." in cell and "," in cell)
    ]
    plain = len(marked) < sum(len(cells) for _, cells in rows)
    if (
        marked
        and not telling
        and plain
        and any(c.isdigit() and int(c) > 9 for _, cells in rows for c in cells)
    ):
        number, cell = marked[0]
        raise ValueError(
            f"line {number}: {cell} could have a decimal mark or a thousands mark; "
            "save the numbers without thousands marks"
        )
    commas = any(cell.rfind(",") > cell.rfind(".") for cell in telling or [c for _, c in marked])
    table = []
    for number, cells in rows:
        values = []
        for cell in cells:
            grouping = "." if commas else ","
            grouped = re.match(rf"[+-]?[1-9]\d{{0,2}}([{grouping}' ]\d{{3}})+(?!\d)", cell)
            digits = re.sub(f"[{grouping}' ]", "", cell) if grouped else cell
            try:
                values.append(float(digits.replace(",", ".").lower().replace("d", "e")))
            except ValueError:
                raise ValueError(
                    f"line {number} has {cell!r:.40} where a number should be"
                ) from None
        table.append(values)
    return np.array(table)
