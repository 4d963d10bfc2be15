"""The sheets of an Excel workbook, measured before they are unpacked."""

import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import IO
from xml.parsers import expat

from optdsl.io.tables.grids import Grid, check_size, to_cell
from optdsl.util import limits
from optdsl.util.errors import InputError

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_REFERENCE = re.compile(r"([A-Za-z]{1,7})(\d{1,10})")


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def sheets(data: bytes, source: str, chosen: str | int | None) -> Iterator[Grid]:
    """The chosen sheet, by name or by number from 1, or else each of them."""
    from python_calamine import CalamineWorkbook

    if data.startswith(_ZIP):
        _measure(data, source)
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = workbook.sheet_names
        for name in names if chosen is None else [_pick(names, chosen, source)]:
            sheet = workbook.get_sheet_by_name(name)
            rows = [[to_cell(value) for value in row] for row in sheet.to_python()]
            first = sheet.start[0] + 1 if sheet.start else 1
            place = f"{source}, sheet {name!r}" if len(names) > 1 else source
            yield Grid(place, rows, range(first, first + len(rows)), name=name)
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in the Rust reader is not an Exception
        raise InputError(f"{source}: the spreadsheet is damaged, or has a password: {error}") from None


def _pick(names: list[str], chosen: str | int, source: str) -> str:
    by_number = {str(n): name for n, name in enumerate(names, 1)}
    by_name = {name.strip().casefold(): name for name in names} if isinstance(chosen, str) else {}
    name = (by_number | by_name).get(str(chosen).strip().casefold())
    if name:
        return name
    raise InputError(f"{source}: there is no sheet {chosen!r}; the sheets are {', '.join(map(repr, names))}")


def _measure(data: bytes, source: str) -> None:
    """The reader fills the rectangle around all cells and copies shared text into each, so both are counted first."""
    too_large = (
        f"{source}: the spreadsheet unpacks to more than the limit of {limits.megabytes(limits.MAX_UNPACKED_BYTES)}"
    )
    survey = _Survey(source)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if not any(name.lower().endswith("workbook.xml") for name in archive.namelist()):
                raise InputError(f"{source}: this archive is not an xlsx workbook. Unzip it, or save it as xlsx or CSV")
            if sum(member.file_size for member in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
                raise InputError(too_large)
            for member in archive.infolist():
                with archive.open(member) as part:
                    survey.scan(part)
    except (zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, RuntimeError, OSError) as error:
        raise InputError(f"{source}: the spreadsheet is damaged, or has a password: {error}") from None
    if sum(length * survey.uses[str(n)] for n, length in enumerate(survey.lengths)) > limits.MAX_UNPACKED_BYTES:
        raise InputError(too_large)


class _Survey:
    """Follows the XML of a workbook. The dimensions that a sheet states are often wrong, so the cells are counted."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.lengths: list[int] = []
        self.uses: Counter[str] = Counter()
        self._columns: dict[str, int] = {}

    def scan(self, part: IO[bytes]) -> None:
        self.root = self.tag = ""
        self.row = self.column = self.height = self.width = 0
        self.shared = False
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self._start
        parser.CharacterDataHandler = self._text
        try:
            parser.ParseFile(part)
        except expat.ExpatError:
            if self.root in ("worksheet", "sst"):
                raise

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self.tag = tag = name.rpartition(":")[2]
        self.root = self.root or tag
        if tag == "c":
            self.shared = attributes.get("t") == "s"
            place = _REFERENCE.fullmatch(attributes.get("r", ""))
            if place:
                self.row, self.column = int(place[2]), self._column(place[1])
            else:
                self.column += 1
        elif tag in ("v", "is") and self.root == "worksheet":
            if self.row > self.height or self.column > self.width:
                self.height, self.width = max(self.height, self.row), max(self.width, self.column)
                check_size(self.height, self.width, self.source)
        elif tag == "row":
            stated = attributes.get("r", "")[:12]
            self.row = int(stated) if stated.isdecimal() else self.row + 1
            self.column = 0
        elif tag == "si":
            self.lengths.append(0)

    def _text(self, text: str) -> None:
        if self.tag == "v" and self.shared:
            self.uses[text.strip().lstrip("0") or "0"] += 1
        elif self.root == "sst" and self.lengths:
            self.lengths[-1] += len(text)

    def _column(self, letters: str) -> int:
        if letters not in self._columns:
            self._columns[letters] = sum((ord(c) - 64) * 26**n for n, c in enumerate(reversed(letters.upper())))
        return self._columns[letters]
