"""What is inside a gzip, zip or Parquet file. The limits on size hold for what is unpacked."""

import gzip
import io
import zipfile
from pathlib import PurePosixPath
from typing import IO

from optdsl.io.tables.grids import check_size
from optdsl.io.tables.spreadsheets import ZIP_SIGNATURE
from optdsl.util import limits
from optdsl.util.errors import InputError

_GZIP_SIGNATURE = b"\x1f\x8b"
_WORKBOOK_PARTS = ("workbook.xml", "workbook.bin", "mimetype")
"""A zip file that holds one of these is an xlsx, xlsb or ods workbook."""
_SHOWN_FILES = 6
_PARQUET_BATCH_ROWS = 256


def unpack(data: bytes, name: str, source: str) -> tuple[bytes, str]:
    """The content and the name of the one file in an archive. A workbook, and any other file, stays as it is."""
    try:
        if data.startswith(_GZIP_SIGNATURE):
            data = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)), source)
            name = name.removesuffix(".gz")
        if data.startswith(ZIP_SIGNATURE) and zipfile.is_zipfile(io.BytesIO(data)):
            return _unzip(data, name, source)
    except InputError:
        raise
    except Exception as error:  # each method of compression has errors of its own
        raise InputError(f"{source}: the archive is damaged, or has a password: {error}") from None
    return data, name


def _unzip(data: bytes, name: str, source: str) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        paths = {member: PurePosixPath(member) for member in archive.namelist() if not member.endswith("/")}
        if any(path.name.lower() in _WORKBOOK_PARTS for path in paths.values()):
            return data, name
        files = [member for member, path in paths.items() if not path.name.startswith(".")]
        if len(files) != 1:
            raise InputError(
                f"{source}: the archive holds {len(files)} files ({', '.join(files[:_SHOWN_FILES])}), not one. "
                "Unzip it, and give the folder"
            )
        (member,) = files
        return _read_within_limit(archive.open(member), source), paths[member].name


def _read_within_limit(packed: IO[bytes] | gzip.GzipFile, source: str) -> bytes:
    with packed:
        data = packed.read(limits.MAX_BYTES + 1)
    _check_bytes(len(data), source)
    return data


def _check_bytes(size: int, source: str) -> None:
    if size > limits.MAX_BYTES:
        raise InputError(f"{source}: the file unpacks to more than the limit of {limits.megabytes(limits.MAX_BYTES)}")


def is_parquet(data: bytes) -> bool:
    """A text may begin with the same letters, but has no zero byte."""
    return data.startswith(b"PAR1") and b"\0" in data


def parquet_rows(data: bytes, source: str) -> list[object]:
    """Mappings if any column is nested. Otherwise lists under a header, which take far less memory."""
    try:
        from pyarrow import ArrowException, BufferReader, parquet
    except ImportError:
        raise InputError(f"{source}: reading Parquet needs pyarrow: pip install 'optdsl[parquet]'") from None
    rows: list[object] = []
    try:
        file = parquet.ParquetFile(BufferReader(data))
        stated = file.metadata
        check_size(stated.num_rows, stated.num_columns, source)
        groups = [stated.row_group(number) for number in range(stated.num_row_groups)]
        # One cell may be a list of any length.
        values = sum(group.column(column).num_values for group in groups for column in range(stated.num_columns))
        if values > limits.MAX_CELLS:
            raise InputError(f"{source}: the file has {values:,} values, past the limit of {limits.MAX_CELLS:,}")
        _check_bytes(sum(group.total_byte_size for group in groups), source)
        # A repeated text is stored once, so the true size shows only as it is read.
        is_flat = not any(field.type.num_fields for field in file.schema_arrow)
        if is_flat:
            rows.append(file.schema_arrow.names)
        size = 0
        for batch in file.iter_batches(_PARQUET_BATCH_ROWS, use_threads=False):
            size += batch.nbytes
            _check_bytes(size, source)
            if is_flat:
                rows += zip(*(column.to_pylist() for column in batch.columns))
            else:
                rows += batch.to_pylist()
    except InputError:
        raise
    except (ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{source}: the Parquet file is damaged: {error}") from None
    return rows
