"""Turns a sheet into a typed table, and reports every cell that does not fit its column."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import pandas as pd

from nashgrid.datasets.faults import Faults, folded, nearest, shown
from nashgrid.datasets.numbers import Notation
from nashgrid.datasets.schema import REQUIRED, Column, FileSettings, Table, Tables
from nashgrid.datasets.sheets import HEADER_WITHIN, Row, Sheet
from nashgrid.datasets.times import read_times
from nashgrid.errors import listing

_WITH_UNIT = re.compile(r"(.+?) ?[(\[](.*)[)\]]")
_FLAGS = dict.fromkeys(["true", "yes", "y", "1", "wahr"], True)
_FLAGS |= dict.fromkeys(["false", "no", "n", "0", "falsch"], False)
_MOST_SUGGESTIONS = 100


class Header:
    """Finds the column that a header cell names. `tables` lists the names of any further columns."""

    def __init__(self, table: Table, tables: Tables) -> None:
        self.columns = list(table.columns)
        if (each := table.column_per_name) is not None:
            self.columns += [replace(each, name=name, refers=None) for name in _names(each, tables)]
        self._by_key = {_key(column.name): column for column in self.columns}
        self._by_key |= {folded(column.name): column for column in self.columns}
        if times := [column for column in table.columns if column.type == "time"]:
            self._by_key = dict.fromkeys(["timestamp", "datetime", "date", "slot"], times[0]) | self._by_key

    def find(self, cell: Any) -> tuple[Column | None, str | None]:
        """The column, and the unit in brackets after its name."""
        text = _text(cell)[:300]
        if column := self._by_key.get(folded(text)) or self._by_key.get(_key(text)):
            return column, None
        found = _WITH_UNIT.fullmatch(text)
        return (self._by_key.get(_key(found[1])), found[2]) if found else (None, None)

    def knows(self, cell: Any) -> bool:
        return self.find(cell)[0] is not None


def empty_table(table: Table) -> pd.DataFrame:
    return pd.DataFrame(
        {
            column.name: pd.Series(dtype=float if column.type == "number" else object)
            for column in table.columns
        }
    )


def read_table(
    sheet: Sheet, table: Table, header: Header, tables: Tables, files: FileSettings, faults: Faults
) -> pd.DataFrame | None:
    """The table, or None where its header or its names are too faulty for further checks."""
    scores = [
        len({header.find(cell)[0] for cell in cells} - {None}) for _, cells in sheet.rows[:HEADER_WITHIN]
    ]
    if not any(scores):
        names = listing((column.name for column in header.columns), most=12)
        faults.add(table.name, f"found no header. Its columns are {names}.")
        return None
    start = scores.index(max(scores))
    (header_row, titles), body = sheet.rows[start], sheet.rows[start + 1 :]
    body = [row for row in body if not _is_comment(row)]
    if table.required and not body:
        faults.add(table.name, "there are no rows below the header.", header_row)
        return None
    cells = _cells_by_column(sheet.rows[start], body, table, header, faults)
    if sheet.delimiter:
        _check_widths(titles, body, table, faults)

    numeric = [column.name for column in header.columns if column.type == "number" and column.name in cells]
    notation = Notation.of(
        (cell for name in numeric for cell in cells[name].values()), files.decimal, sheet.delimiter
    )
    rows = [number for number, _ in body]
    values, usable = {}, True
    for column in header.columns:
        if column.name not in cells and column.default is REQUIRED:
            faults.add(table.name, "this column is missing.", header_row, column.name)
            usable = False
            continue

        def report(row: int, message: str, name: str = column.name) -> None:
            faults.add(table.name, message, row, name)

        given = cells.get(column.name) or dict.fromkeys(rows, "")
        if column.type == "time":
            times = read_times(given, files, faults.places[table.name], report)
            values[column.name] = [times.get(row) for row in rows]
        else:
            values[column.name] = _read_column(given, column, notation, report)
        if column.type == "text":
            usable &= None not in values[column.name]
    if not rows:
        return empty_table(table)
    frame = pd.DataFrame(values, index=pd.Index(rows, name="row"))
    for column in table.columns:
        if column.name in frame:
            _check_column(frame, column, table, {**tables, table.name: frame}, faults)
            if column.type == "time" and frame[column.name].notna().all():
                frame = frame.sort_values(column.name, kind="stable")
    return frame if usable else None


def _key(name: str) -> str:
    return folded(name).replace("_", "")


def _text(cell: Any) -> str:
    """A name, which Excel may have turned into a number."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _names(column: Column, tables: Tables) -> list[str]:
    table, name = str(column.refers).split(".")
    return [entry for entry in dict.fromkeys(tables[table][name]) if isinstance(entry, str) and entry]


def _is_comment(row: Row) -> bool:
    first, *rest = row[1]
    return str(first).startswith("# ") and all(cell == "" for cell in rest)


def _cells_by_column(
    head: Row, body: list[Row], table: Table, header: Header, faults: Faults
) -> dict[str, dict[int, Any]]:
    header_row, titles = head
    found: dict[str, dict[int, Any]] = {}
    seen: dict[str, str] = {}
    for position, title in enumerate(titles):
        cells = {number: row[position] if position < len(row) else "" for number, row in body}
        column, unit = header.find(title)
        if title == "":
            filled = [number for number, cell in cells.items() if cell != ""]
            # pandas and R put row numbers first, under an empty title.
            if filled and not (position == 0 and all(_text(cell).isdigit() for cell in cells.values())):
                faults.add(table.name, f"{shown(cells[filled[0]])} stands under no title.", filled[0])
        elif column is None:
            known = [column.name for column in header.columns] if len(faults) < _MOST_SUGGESTIONS else []
            advice = nearest(title, known) if known else ""
            faults.add(table.name, f"unknown column. {advice}", header_row, shown(title)[1:-1])
        elif column.name not in found:
            if unit is not None and column.type == "number" and _unit(unit) != _unit(column.unit):
                expected = f"in {column.unit}" if column.unit else "without a unit"
                faults.add(table.name, f"give it {expected}, not in {shown(unit)}.", header_row, column.name)
            found[column.name], seen[column.name] = cells, folded(title)
        elif column.type == "time" and {seen[column.name], folded(title)} == {"date", "time"}:
            days, clocks = (
                (cells, found[column.name]) if folded(title) == "date" else (found[column.name], cells)
            )
            found[column.name] = {
                row: f"{day.date() if isinstance(day, datetime) else day} {clocks[row]}"
                for row, day in days.items()
            }
        else:
            faults.add(table.name, "this column appears twice.", header_row, column.name)
    for number, row in body:
        if beyond := [cell for cell in row[len(titles) :] if cell != ""]:
            advice = "Put quotes around a name or a number that holds the delimiter."
            faults.add(table.name, f"{shown(beyond[0])} stands beyond the last column. {advice}", number)
    return found


def _unit(text: str) -> str:
    return re.sub(r"[\s^*·().-]", "", text.replace("²", "2")).casefold()


def _check_widths(titles: list[Any], body: list[Row], table: Table, faults: Faults) -> None:
    """A short row may have lost any of its cells, or the file its end: defaults must not hide that."""
    width = max(position for position, title in enumerate(titles, start=1) if title != "")
    for number, row in body:
        if len(row) < width:
            message = f"the row ends after {len(row)} of {width} cells. Keep the delimiters of empty cells."
            faults.add(table.name, message, number, _text(titles[len(row)]))


def _read_column(
    cells: Mapping[int, Any], column: Column, notation: Notation, report: Callable[[int, str], None]
) -> list[Any]:
    unreadable = math.nan if column.type == "number" else None
    default = column.default if column.default is not None else "" if column.type == "text" else unreadable
    values = []
    for row, cell in cells.items():
        try:
            if cell == "" and default is REQUIRED:
                raise ValueError("the cell is empty, and this column has no default.")
            values.append(default if cell == "" else _read_cell(cell, column, notation))
        except ValueError as error:
            report(row, str(error))
            values.append(unreadable)
    return values


def _read_cell(cell: Any, column: Column, notation: Notation) -> Any:
    if column.type == "text":
        name = " ".join(_text(cell).split())
        if re.search(r"[\0-\x1f\x7f-\x9f]", name):
            raise ValueError(f"{shown(cell)} holds a control character.")
        # A leading apostrophe is how a spreadsheet is told that what follows is no formula.
        return re.sub(r"^'(?=[=+@-])", "", name)
    if column.type == "flag":
        if (flag := _FLAGS.get(folded(_text(cell)))) is None:
            raise ValueError(f"{shown(cell)} is neither true nor false.")
        return flag
    number = notation.read(cell)
    if math.isinf(number) and number != column.default:
        raise ValueError(f"{shown(cell)} is not finite.")
    if column.positive and number <= 0:
        raise ValueError(f"{number:.15g} must be above 0.")
    if column.minimum is not None and number < column.minimum:
        raise ValueError(f"{number:.15g} must be at least {column.minimum:g}.")
    if column.maximum is not None and number > column.maximum:
        raise ValueError(f"{number:.15g} must be at most {column.maximum:g}.")
    return number


def _check_column(frame: pd.DataFrame, column: Column, table: Table, tables: Tables, faults: Faults) -> None:
    """Check repeats, order and references, and respell each reference as the name that it refers to."""
    values = frame[column.name].dropna()
    if column.unique:
        first: dict[str, Any] = {}
        for row, name in values.items():
            if name != "" and first.setdefault(folded(name), row) != row:
                faults.add(table.name, f"{shown(name)} repeats row {first[folded(name)]}.", row, column.name)
    if column.at_most is not None and column.at_most in frame:
        for row in frame.index[frame[column.name] > frame[column.at_most]]:
            message = f"{values[row]:.15g} is above {column.at_most}, {frame.at[row, column.at_most]:.15g}."
            faults.add(table.name, message, row, column.name)
    if column.refers is not None:
        source, listed = column.refers.split(".")
        if source in tables and listed in tables[source]:
            where = f"in {faults.places.get(source, source)}"
            match_names(frame, table.name, column.name, _names(column, tables), where, faults)


def match_names(
    frame: pd.DataFrame, table: str, column: str, names: list[str], where: str, faults: Faults
) -> None:
    """Respell a column's entries as in `names`, and report those that are not among them."""
    spelling = {folded(name): name for name in names} | {name: name for name in names}
    matched = []
    for row, name in frame[column].items():
        known = spelling.get(name) or spelling.get(folded(name))
        if known is None and isinstance(name, str) and name:
            advice = nearest(name, names) if len(faults) < _MOST_SUGGESTIONS else ""
            faults.add(table, f"{shown(name)} is not {where}. {advice}", row, column)
        matched.append(known or name)
    if matched:
        frame[column] = matched
