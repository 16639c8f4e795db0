"""From a workbook to a rectangle of text cells for each sheet."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from occusk.io import _limits
from occusk.io._files import TextRows, as_text, make_grid

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
#: A formula with no value. One whose value is empty text is marked t="str".
_UNSAVED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?![^>]*t="str")[^>]*><f[^>]*?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def _sheet_rows(sheet: Any, source: str) -> Iterator[tuple[int, list[str]]]:
    # The size that a sheet declares is often wrong, and would pad or cut every row.
    sheet.reset_dimensions()
    n_cells = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        n_cells += len(row)
        if n_cells > _limits.MAX_CELLS or line > 2**20:
            raise ValueError(f"{source} is past the limit of {_limits.MAX_CELLS:,} cells.")
        texts = [as_text(cell.value) for cell in row]
        for position, cell in enumerate(row):
            # The format 00000 is how a spreadsheet shows the leading zeros of a history or an id.
            if type(cell.value) is int and not cell.number_format.strip("0"):
                texts[position] = texts[position].zfill(len(cell.number_format))
        while texts and not texts[-1]:
            texts.pop()
        yield line, texts


def _xlsx_grids(
    data: bytes, archive: zipfile.ZipFile, source: str
) -> Iterator[tuple[str, TextRows]]:
    """Read .xlsx with openpyxl, which is slower but gives the formats that show leading zeros."""
    import openpyxl
    from openpyxl.utils import column_index_from_string

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            name = f"sheet {sheet.title!r} of {source}"
            grid = make_grid(_sheet_rows(sheet, name), name, escaped=True)
            found = _UNSAVED.findall(archive.read(sheet._worksheet_path))
            grid.unsaved = [
                (
                    int(line),
                    column_index_from_string(letters.decode()) - 1,
                    (letters + line).decode(),
                )
                for letters, line in found
            ]
            yield sheet.title, grid


def _other_grids(data: bytes, source: str) -> Iterator[tuple[str, TextRows]]:
    """Read .xls, .xlsb or .ods."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for title in book.sheet_names:
        with warnings.catch_warnings():  # Merged cells are not used, whatever the default is.
            warnings.filterwarnings("ignore", "The default load_merged_cells")
            sheet, name = book.get_sheet_by_name(title), f"sheet {title!r} of {source}"
        n_rows, n_columns = (last + 1 for last in sheet.end or (0, 0))
        _limits.check_cells(n_rows, n_columns, f"The rows and columns of {name}", "Split it.")
        rows = (list(map(as_text, row)) for row in sheet.to_python(skip_empty_area=False))
        filled = ((line, row) for line, row in enumerate(rows, 1) if any(row))
        yield title, make_grid(filled, name, escaped=True)


def workbook_grids(data: bytes, source: str) -> dict[str, TextRows]:
    """Return the sheets that hold something. A formula gives the value saved with it."""
    grids, size = {}, 0
    try:
        sheets = _other_grids(data, source)
        if data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            # zipfile never unpacks more than a member declares, so the sum can be trusted.
            size = sum(member.file_size for member in archive.infolist())
            if not {"content.xml", "xl/workbook.bin"} & set(archive.namelist()):
                sheets = _xlsx_grids(data, archive, source)
        if size <= _limits.MAX_UNPACKED_BYTES:
            grids = dict(sheets)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A damaged workbook raises almost anything, even a Rust panic.
        raise ValueError(
            f"Cannot read {source} as a workbook ({error}). Remove any password, and save the "
            "survey as .xlsx or CSV."
        ) from error
    if size > _limits.MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{source} unpacks to {size:,} bytes, past the limit of "
            f"{_limits.MAX_UNPACKED_BYTES:,}. Save the sheet with the survey as CSV."
        )
    for grid in grids.values():
        grid.widths[:] = grid.cells.shape[1]
    return {title: grid for title, grid in grids.items() if grid.cells.size}
