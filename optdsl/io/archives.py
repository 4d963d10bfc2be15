"""What is inside a gzip, zip or Parquet file. The limits on size hold for what is unpacked."""

import gzip
import io
import zipfile
from pathlib import PurePosixPath
from typing import IO

from optdsl.io.tables.grids import check_size
from optdsl.util import limits
from optdsl.util.errors import InputError


def unpack(data: bytes, name: str, source: str) -> tuple[bytes, str]:
    """The content and the name of the one file in an archive. A workbook, and any other file, stays as it is."""
    try:
        if data.startswith(b"\x1f\x8b"):
            data = _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), source)
            name = name.removesuffix(".gz")
        if data.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(data)):
            return _unzip(data, name, source)
    except InputError:
        raise
    except Exception as error:  # each method of compression has errors of its own
        raise InputError(f"{source}: the archive is damaged, or has a password: {error}") from None
    return data, name


def _unzip(data: bytes, name: str, source: str) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        paths = {member: PurePosixPath(member) for member in archive.namelist() if not member.endswith("/")}
        if any(path.name.lower() in ("workbook.xml", "workbook.bin", "mimetype") for path in paths.values()):
            return data, name
        files = [member for member, path in paths.items() if not path.name.startswith(".")]
        if len(files) != 1:
            raise InputError(
                f"{source}: the archive holds {len(files)} files ({', '.join(files[:6])}), not one. "
                "Unzip it, and give the folder"
            )
        return _bounded(archive.open(files[0]), source), paths[files[0]].name


def _bounded(packed: IO[bytes] | gzip.GzipFile, source: str) -> bytes:
    with packed:
        data = packed.read(limits.MAX_BYTES + 1)
    _check(len(data), source)
    return data


def _check(size: int, source: str) -> None:
    if size > limits.MAX_BYTES:
        raise InputError(f"{source}: the file unpacks to more than the limit of {limits.megabytes(limits.MAX_BYTES)}")


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


def parquet_rows(data: bytes, source: str) -> list[object]:
    try:
        from pyarrow import ArrowException, BufferReader, parquet
    except ImportError:
        raise InputError(f"{source}: reading Parquet needs pyarrow: pip install 'optdsl[parquet]'") from None
    rows: list[object] = []
    try:
        file = parquet.ParquetFile(BufferReader(data))
        stated = file.metadata
        check_size(stated.num_rows, stated.num_columns, source)
        _check(sum(stated.row_group(n).total_byte_size for n in range(stated.num_row_groups)), source)
        # A repeated text is stored once, so the true size shows only as it is read.
        size = 0
        for batch in file.iter_batches(256, use_threads=False):
            _check(size := size + batch.nbytes, source)
            rows += batch.to_pylist()
    except InputError:
        raise
    except (ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{source}: the Parquet file is damaged: {error}") from None
    return rows
