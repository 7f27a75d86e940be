"""Unpack a file within the limits, and decode its text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import IO

from fmodels.data import limits
from fmodels.data.errors import InputError, check_count, warn
from fmodels.data.types import FilePath

ZIP = b"PK\x03\x04"
BROKEN = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
_BINARY = {
    rb"\x93NUMPY": "a NumPy file. Load it with numpy.load",
    rb"MATLAB \d\.\d MAT": "a MATLAB file. Load it with scipy.io.loadmat",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or netCDF file. Load it with xarray",
    rb"PAR1\x15": "a Parquet file. Load it with pandas.read_parquet",
    rb"ARROW1\0": "an Arrow file. Load it with pandas.read_feather",
    rb"RD[AX][23]\n|X\n\0\0": "an R data file. Load it in R",
    rb"\0\0\x27\x0a": "a shapefile. Give it to Graph.from_geodataframe, or load it in geopandas",
    rb"\$FL[23]@": "an SPSS file. Load it with pandas.read_spss",
    rb"<stata_dta>": "a Stata file. Load it with pandas.read_stata",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Open it in Excel",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a document or a picture. Find the numbers behind it",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: FilePath, max_bytes: int | None) -> bytes:
    """A file's content, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    if max_bytes is not None and not isinstance(max_bytes, float):
        check_count("max_bytes", max_bytes)
    name = Path(path).name
    try:
        with open(Path(path).expanduser(), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_unpacked(size, size, name, max_bytes)
            stream, content = _unpacking(file, name, size, max_bytes), io.BytesIO()
            while chunk := stream.read(1 << 22):
                packed = content.tell() + len(chunk) if stream is file else size
                check_unpacked(content.tell() + len(chunk), packed, name, max_bytes)
                content.write(chunk)
    except InputError:
        raise
    except BROKEN as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    return content.getvalue()


def check_unpacked(size: int, packed: int, name: str, max_bytes: int | None) -> None:
    """Refuse a file that is too large, or far larger than any table packed to its size."""
    usual = min(limits.FILE_BYTES, max(limits.PACKED_BYTES, limits.PACKING * packed))
    if size > (most := max_bytes or usual):
        raise InputError(
            f"{name} unpacks to more than {int(most):,} bytes, the limit for a file of its size. "
            "If it is a real table, raise max_bytes=."
        )


def check_extent(name: str, size: int, limit: limits.Limit, max_bytes: int | None) -> None:
    """Refuse too many lines or cells. These limits rise with `max_bytes`."""
    scale = min(max(1, (max_bytes or 0) / limits.FILE_BYTES), 1e9)
    remedy = f"Split the file, or raise max_bytes= above {limits.FILE_BYTES:,}."
    limits.check_size(name, size, limit._replace(most=int(limit.most * scale)), remedy)


def _unpacking(
    file: io.BufferedReader, name: str, size: int, max_bytes: int | None
) -> io.BufferedIOBase | IO[bytes]:
    start = file.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh\d1AY", start):
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    if start.startswith(ZIP) and zipfile.is_zipfile(file):
        archive = zipfile.ZipFile(file)
        parts = [p for p in archive.infolist() if not p.is_dir() and "__MACOSX" not in p.filename]
        if len(parts) == 1 and parts[0].compress_type <= zipfile.ZIP_DEFLATED:
            check_unpacked(parts[0].file_size, size, name, max_bytes)
            return archive.open(parts[0])
    if start.startswith(ZIP):
        file.seek(0)
    return file


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Text from bytes, by the byte-order mark where there is one."""
    for start, kind in _BINARY.items():
        if re.match(start, raw):
            raise InputError(f"{name} is not a table of text, but {kind}, and save it as CSV.")
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    if marked is None and b"\0" in raw[:2]:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    head = raw[:4096].rstrip(b"\0\x1a")
    if marked or encoding:
        head = head.decode(marked or "latin-1", errors="ignore").replace("\0", "").encode()
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", head)) > max(1, len(head) / 50):
        raise InputError(f"{name} is a binary file, not a table of text. Save it as CSV or xlsx.")
    try:
        return unicodedata.normalize("NFC", raw.decode(marked or encoding or "utf-8"))
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        partly_utf8 = not raw.decode("utf-8", errors="ignore").isascii()
        if marked or encoding or partly_utf8 or b"\0" in raw:
            raise InputError(
                f"{name}, line {line}: not {error.encoding} text. Mend it, or pass encoding=."
            ) from None
    warn(
        f"{name} is not UTF-8 (line {line}), so it was read as Windows-1252. "
        "If accented letters look wrong, pass encoding=."
    )
    return raw.decode("cp1252", errors="replace")
