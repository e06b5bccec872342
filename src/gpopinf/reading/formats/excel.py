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

_DATE = re.compile("[dy]", re.IGNORECASE)  # in a number format


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The sheet that `settings` name, or else the only visible one with a table on it."""
    sheets = _sheets(path, settings.sheet, values=True)
    tables = {name: rows for name, rows in sheets.items() if sum(any(map(is_value, cells)) for _, cells in rows) > 1}
    wide = {name: rows for name, rows in tables.items() if sum(sum(map(is_value, cells)) > 1 for _, cells in rows) > 1}
    found = wide or tables or {name: rows for name, rows in sheets.items() if rows} or sheets
    if len(found) != 1:
        raise InputError(f"{path} has the sheets {', '.join(found)}. Choose one with --sheet.")
    ((name, rows),) = found.items()
    source, saved = f"{path}, sheet '{name}'", dict(rows)
    for number, cells in _sheets(path, name, values=False)[name]:
        if any(cell == "=" and not any(saved.get(number, [])[k : k + 1]) for k, cell in enumerate(cells)):
            raise InputError(
                f"{source}, row {number}: a formula has no saved value. Open the workbook in Excel and save it."
            )
    used = sorted({k for _, cells in rows for k, cell in enumerate(cells) if cell})
    rows = [(number, [cells[k] if k < len(cells) else "" for k in used]) for number, cells in rows]
    rows = [(number, cells) for number, cells in rows if not is_comment(cells[0]) or all(cells) and len(cells) > 1]
    return Table.of_cells(table_of_rows(rows, settings.time, source, "\t"), source, settings, row_word="row")


def _sheets(path: PathLike, wanted: str | None, *, values: bool) -> dict[str, list[Row]]:
    """The rows that are not empty. Without `values`, a formula is `=` and any other cell is empty."""
    import openpyxl
    from openpyxl.utils.datetime import to_excel

    def text(cell: Any) -> str:
        if not values:
            return "=" if cell.data_type == "f" else ""
        if (
            isinstance(cell.value, datetime.datetime)
            and cell.value.year == 1900
            and not _DATE.search(cell.number_format)
        ):
            return cell_text(datetime.timedelta(days=to_excel(cell.value)))  # a time past 24 hours
        return "NA" if cell.value is None and cell.data_type == "str" else cell_text(cell.value)  # a formula gave ""

    with Path(path).open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets if wanted or sheet.sheet_state == "visible"}
        if wanted:
            if (found := match(wanted, list(sheets))) is None:
                raise InputError(f"{path} has no sheet '{wanted}'. {suggestion(wanted, sheets)}")
            sheets = {found: sheets[found]}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs state them wrongly
        rows = {
            name: enumerate(([text(cell) for cell in row] for row in sheet.rows), 1) for name, sheet in sheets.items()
        }
        return {name: [(number, cells) for number, cells in each if any(cells)] for name, each in rows.items()}
