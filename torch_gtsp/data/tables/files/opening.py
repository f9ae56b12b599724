"""Opening a file by what it holds, whatever its name says."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from torch_gtsp.data.output import as_path
from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.files.delimited import read_delimited
from torch_gtsp.data.tables.files.workbook import read_workbook
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Sheet, listed, quoted
from torch_gtsp.errors import InputError

_BLOCK = 2**22
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHER_FORMATS = {
    rb"%PDF": "a PDF document",
    rb"\s*(\{\s*\"|\[\s*[\[{])": "JSON",
    rb"(?i)\s*<(\?xml|!doctype|html)": "HTML or XML",
    rb"version https://git-lfs": "a Git LFS pointer",
}


def open_sheet(data: bytes, options: Options) -> Sheet:
    if data.startswith(b"PAR1"):
        return _read_parquet(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(data, options)
    for start, kind in _OTHER_FORMATS.items():
        if re.match(start, data[:200]):
            raise InputError(f"Expected a table, but this is {kind}. Save it as .csv or .xlsx.")
    return read_delimited(data, options)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """What a file holds, decompressed, unless that is past the limit."""
    try:
        with as_path(path).open("rb") as file:
            limits.check_bytes(os.fstat(file.fileno()).st_size)
            data = _read_all(file)
    except OSError as error:
        raise InputError(f"Can't read the file: {error.strerror or error}.") from error
    try:
        if data.startswith(b"PK\x03\x04"):
            return _unzip(data)
        for start, opener in _COMPRESSIONS.items():
            if re.match(start, data):
                return _expand(data, opener)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.error) as error:
        raise InputError(f"The compressed file is damaged or cut short: {error}.") from error
    return data


def _read_all(file: Any) -> bytes:
    # In blocks, because a pipe doesn't tell its size.
    held = io.BytesIO()
    while block := file.read(_BLOCK):
        limits.check_bytes(held.tell() + len(block))
        held.write(block)
    return held.getvalue()


def _expand(data: bytes, opener: Callable[[Any], Any]) -> bytes:
    # A first pass only measures, so that a bomb takes no memory.
    size = 0
    with opener(io.BytesIO(data)) as stream:
        while block := stream.read(_BLOCK):
            size += len(block)
            limits.check_bytes(size, "The file expands to")
    with opener(io.BytesIO(data)) as stream:
        return _read_all(stream)


def _unzip(data: bytes) -> bytes:
    """The one file in an archive. A workbook, which is an archive too, stays as it is."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        limits.check_bytes(sum(member.file_size for member in members), "The file expands to")
        names = [member.filename for member in members if not member.is_dir()]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return data
        names = [name for name in names if not re.search(r"(^|/)(\.|__MACOSX)", name)]
        if len(names) != 1:
            raise InputError(
                f"Expected one table in the archive, but it holds {len(names)} files "
                f"({listed(map(quoted, names))}). Unpack it, and name one."
            )
        with archive.open(names[0]) as member:
            return _read_all(member)


def _read_parquet(data: bytes) -> Sheet:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_shape(about.num_rows, about.num_columns)
        groups = (about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.check_bytes(sum(groups), "The file expands to")
        # One long text that repeats is stored once, so only decoding shows the real size.
        batches, size = [], 0
        for batch in file.iter_batches(1024):
            size += batch.nbytes
            limits.check_bytes(size, "The file expands to")
            batches.append(batch)
        table = pa.Table.from_batches(batches, file.schema_arrow)
        return Sheet.from_frame(table.to_pandas(integer_object_nulls=True))
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The Parquet file is damaged or cut short: {error}") from error
