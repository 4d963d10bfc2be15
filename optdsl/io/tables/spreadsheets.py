"""The sheets of an Excel workbook, measured before they are unpacked."""

import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import IO
from xml.parsers import expat

from optdsl.io.tables.grids import Grid, check_size, to_cell
from optdsl.util import limits
from optdsl.util.errors import InputError

ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_CHUNK = 2**16
_TAGS_TO_A_CELL = 4.5
_REFERENCE_IN_XML = re.compile(rb'c r="([A-Z]{1,7})(\d{1,10})"')
_CELL_REFERENCE = re.compile(r"([A-Za-z]{1,7})(\d{1,10})")


def is_workbook(data: bytes) -> bool:
    return data.startswith((ZIP_SIGNATURE, _XLS_SIGNATURE))


def sheets(data: bytes, source: str, chosen: str | int | None) -> Iterator[Grid]:
    """The chosen sheet, by name or by number from 1, or else each of them."""
    from python_calamine import CalamineWorkbook

    if data.startswith(ZIP_SIGNATURE):
        _check_unpacked_size(data, source)
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = workbook.sheet_names
        for name in _chosen_names(names, chosen, source):
            sheet = workbook.get_sheet_by_name(name)
            check_size(sheet.height, sheet.width, source)
            rows = [[to_cell(value) for value in row] for row in sheet.to_python()]
            empty_rows_above, _ = sheet.start or (0, 0)
            first = empty_rows_above + 1
            place = source
            if len(names) > 1:
                place += f", sheet {name!r}"
            yield Grid(place, rows, range(first, first + len(rows)), name=name)
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in the Rust reader is not an Exception
        raise _damaged(source, error) from None


def _chosen_names(names: list[str], chosen: str | int | None, source: str) -> list[str]:
    if chosen is None:
        return names
    spellings = {str(number): name for number, name in enumerate(names, 1)}
    if isinstance(chosen, str):
        # A sheet whose name is 2 outranks the second sheet.
        spellings |= {name.strip().casefold(): name for name in names}
    name = spellings.get(str(chosen).strip().casefold())
    if not name:
        raise InputError(f"{source}: there is no sheet {chosen!r}; the sheets are {', '.join(map(repr, names))}")
    return [name]


def _damaged(source: str, error: BaseException) -> InputError:
    return InputError(f"{source}: the spreadsheet is damaged, or has a password: {error}")


def _check_unpacked_size(data: bytes, source: str) -> None:
    """The reader fills the rectangle around all cells and copies shared text into each, so both are counted first."""
    counter = _CellCounter(source)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if not any(name.lower().endswith("workbook.xml") for name in archive.namelist()):
                raise InputError(f"{source}: this archive is not an xlsx workbook. Unzip it, or save it as xlsx or CSV")
            _check_bytes(sum(member.file_size for member in archive.infolist()), source)
            _count_roughly(archive, source)
            for member in archive.infolist():
                with archive.open(member) as part:
                    counter.scan(part)
    except (zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, RuntimeError, OSError) as error:
        raise _damaged(source, error) from None
    _check_bytes(counter.copied_text(), source)


def _count_roughly(archive: zipfile.ZipFile, source: str) -> None:
    """Parsing the XML of a vast workbook takes minutes, so its tags are first counted as bytes."""
    tags = 0
    for member in archive.infolist():
        with archive.open(member) as part:
            width = 1
            while chunk := part.read(_CHUNK):
                tags += chunk.count(b"<")
                # The last value in a chunk tells how far the rows have come.
                before, found, _ = chunk.rpartition(b"v></")
                references = _REFERENCE_IN_XML.findall(before[-200:]) if found else []
                for letters, digits in references[-1:]:
                    width = max(width, _column_number(letters.decode()))
                    check_size(int(digits), width, source)
        if tags > _TAGS_TO_A_CELL * limits.MAX_CELLS:
            raise InputError(f"{source}: the workbook has more than the limit of {limits.MAX_CELLS:,} cells")


@lru_cache(maxsize=1024)
def _column_number(letters: str) -> int:
    """A is 1, and AA is 27."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def _check_bytes(size: int, source: str) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        limit = limits.megabytes(limits.MAX_UNPACKED_BYTES)
        raise InputError(f"{source}: the spreadsheet unpacks to more than the limit of {limit}")


class _CellCounter:
    """Follows the XML of a workbook. The dimensions that a sheet states are often wrong, so the cells are counted.

    A `worksheet` has `row`s of cells `c`, each with a value `v` or an inline string `is`. The value of a cell of type
    `s` is the number of a string `si` in the table of shared strings, `sst`.
    """

    def __init__(self, source: str) -> None:
        self._source = source
        self._string_lengths: list[int] = []
        self._string_uses: Counter[str] = Counter()

    def copied_text(self) -> int:
        """The length of the shared strings, once each is copied into the cells that use it."""
        return sum(length * self._string_uses[str(number)] for number, length in enumerate(self._string_lengths))

    def scan(self, part: IO[bytes]) -> None:
        self._root = self._tag = ""
        self._row = self._column = 0
        self._row_count = self._column_count = 0
        self._cell_is_shared = False
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self._on_element
        parser.CharacterDataHandler = self._on_text
        try:
            parser.ParseFile(part)
        except expat.ExpatError:
            # Other parts, such as pictures, need not be XML.
            if self._root in ("worksheet", "sst"):
                raise

    def _on_element(self, name: str, attributes: dict[str, str]) -> None:
        _, _, tag = name.rpartition(":")
        self._tag = tag
        self._root = self._root or tag
        if tag == "c":
            self._cell_is_shared = attributes.get("t") == "s"
            reference = _CELL_REFERENCE.fullmatch(attributes.get("r", ""))
            if reference:
                letters, digits = reference.groups()
                self._row = int(digits)
                self._column = _column_number(letters)
            else:
                self._column += 1
        elif tag in ("v", "is") and self._root == "worksheet":
            if self._row > self._row_count or self._column > self._column_count:
                self._row_count = max(self._row_count, self._row)
                self._column_count = max(self._column_count, self._column)
                check_size(self._row_count, self._column_count, self._source)
        elif tag == "row":
            stated = attributes.get("r", "")[:12]  # twelve digits are already far past the limit
            self._row = int(stated) if stated.isdecimal() else self._row + 1
            self._column = 0
        elif tag == "si":
            self._string_lengths.append(0)

    def _on_text(self, text: str) -> None:
        if self._tag == "v" and self._cell_is_shared:
            number = text.strip().lstrip("0") or "0"
            self._string_uses[number] += 1
        elif self._root == "sst" and self._string_lengths:
            self._string_lengths[-1] += len(text)
