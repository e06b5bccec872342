"""Excel workbooks, through openpyxl. Formulas are not run: a cell is the value that Excel saved."""

import datetime
import re
import warnings
from pathlib import Path
from typing import Any

from gpopinf.reading.parsing.cells import cell_text
from gpopinf.reading.parsing.names import match
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import Row, is_comment, is_value, table_of_rows
from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike

_DATE_FORMAT = re.compile("[dy]", re.IGNORECASE)  # a number format that shows the day or the year


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The table on the sheet that `settings` name, or else on the only visible sheet that has one."""
    sheets = _likeliest_sheets(_read_sheets(path, settings.sheet, values=True))
    if len(sheets) != 1:
        raise InputError(f"{path} has the sheets {', '.join(sheets)}. Choose one with --sheet.")
    ((name, rows),) = sheets.items()
    source = f"{path}, sheet '{name}'"
    formula_rows = _read_sheets(path, name, values=False)[name]
    _check_formulas_saved(formula_rows, rows, source)

    used_columns = sorted({k for _, cells in rows for k, cell in enumerate(cells) if cell})
    table_rows = []
    for number, all_cells in rows:
        cells = [all_cells[k] if k < len(all_cells) else "" for k in used_columns]
        is_full = all(cells) and len(cells) > 1  # A header may begin like a comment.
        if not is_comment(cells[0]) or is_full:
            table_rows.append((number, cells))
    return Table.of_cells(table_of_rows(table_rows, settings.time, source, "\t"), source, settings, row_word="row")


def _likeliest_sheets(sheets: dict[str, list[Row]]) -> dict[str, list[Row]]:
    """The sheets with several rows of several values; or else with several rows of values; or else with any rows."""
    wide_tables = {}
    tables = {}
    for name, rows in sheets.items():
        value_counts = [sum(map(is_value, cells)) for _, cells in rows]
        if sum(count > 0 for count in value_counts) > 1:
            tables[name] = rows
        if sum(count > 1 for count in value_counts) > 1:
            wide_tables[name] = rows
    not_empty = {name: rows for name, rows in sheets.items() if rows}
    return wide_tables or tables or not_empty or sheets


def _check_formulas_saved(formula_rows: list[Row], value_rows: list[Row], source: str) -> None:
    """Raise InputError if a formula has no saved value, as when a program other than Excel wrote it."""
    values_by_row = dict(value_rows)
    for number, cells in formula_rows:
        values = values_by_row.get(number, [])
        for k, cell in enumerate(cells):
            if cell == "=" and (k >= len(values) or not values[k]):
                raise InputError(
                    f"{source}, row {number}: a formula has no saved value. Open the workbook in Excel and save it."
                )


def _read_sheets(path: PathLike, wanted: str | None, *, values: bool) -> dict[str, list[Row]]:
    """The rows that are not empty, of the `wanted` sheet or of all visible ones.

    Without `values`, a formula is `=` and any other cell is empty.
    """
    import openpyxl

    as_text = _value_text if values else _formula_mark
    with Path(path).open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets if wanted or sheet.sheet_state == "visible"}
        if wanted:
            title = match(wanted, list(sheets))
            if title is None:
                raise InputError(f"{path} has no sheet '{wanted}'. {suggestion(wanted, sheets)}")
            sheets = {title: sheets[title]}

        rows_by_sheet = {}
        for name, sheet in sheets.items():
            sheet.reset_dimensions()  # Some programs state them wrongly.
            rows = []
            for number, row in enumerate(sheet.rows, 1):
                cells = [as_text(cell) for cell in row]
                if any(cells):
                    rows.append((number, cells))
            rows_by_sheet[name] = rows
        return rows_by_sheet


def _formula_mark(cell: Any) -> str:
    return "=" if cell.data_type == "f" else ""


def _value_text(cell: Any) -> str:
    """The saved value of a cell, as text."""
    value = cell.value
    if isinstance(value, datetime.datetime) and value.year == 1900 and not _DATE_FORMAT.search(cell.number_format):
        from openpyxl.utils.datetime import to_excel

        return cell_text(datetime.timedelta(days=to_excel(value)))  # a time past 24 hours
    if value is None and cell.data_type == "str":  # A formula gave the empty string.
        return "NA"
    return cell_text(value)
