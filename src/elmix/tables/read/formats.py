"""What kind of file some bytes are, and how far they may unpack."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from elmix.core.heartbeat import heartbeat
from elmix.core.text import listing
from elmix.errors import InputError
from elmix.tables.read.limits import MAX_PACKING, MAX_UNPACKED

ZIP = b"PK\x03\x04"
READABLE = "CSV, TSV, Parquet, xlsx, Stata, SAS or SPSS"
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bzip2", bz2.open),
    rb"\xfd7zXZ\0": ("xz", lzma.open),
}
_EXPORT, _UNPACK = "export it as CSV", "unpack it first"
# By how the file starts.
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    rb"\*\*COMPRESSED\*\*": "a file of SAS's PROC CPORT; export it with XPORT, or as CSV",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog of value labels; name the sas7bdat file beside it",
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": f"an R data file; {_EXPORT}",
    rb"ARROW1\0|FEA1.*\0": "a Feather file; export it as Parquet or CSV",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or NetCDF file; {_EXPORT}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file; {_EXPORT}",
    rb"SQLite format 3\0": "an SQLite database; export its table as CSV",
    rb"\x80[\x04\x05]\x95": f"a Python pickle, which is never opened; {_EXPORT}",
    rb"%PDF-": "a PDF document; export its table as CSV",
    rb"PK.{28}mimetypeapplication/vnd\.oasis": "an OpenDocument file; save it as xlsx or CSV",
    rb"(?i)\s*<(!doctype html|html)": "a web page; download the table itself",
    rb'\s*\[?\s*\{\s*"[^"\n]*"\s*:': f"a JSON file; {_EXPORT}",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the table with git lfs pull",
    rb"\x28\xb5\x2f\xfd": f"a Zstandard file; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\x0000|  \0)": f"an archive; {_UNPACK}",
}
_STRICT = b"purl.oclc.org/ooxml/officeDocument"
_BLOCK = 1 << 22
_HELD = 250 * 10**6  # bytes that are kept before the whole is known to be within the limit


def unpack(data: bytes, label: str) -> bytes:
    """The file inside a compressed file or a zip archive. Any other comes back as it is."""
    for start, (name, opener) in _COMPRESSIONS.items():
        if re.match(start, data):
            try:
                packed = io.BytesIO(data)
                data = _read_within_limit(opener(packed), packed.tell, label)
            except DAMAGE as error:
                raise InputError(f"{label} is a damaged {name} file: {error}") from None
            break
    refuse_unreadable(data, label)
    if data.startswith(ZIP):
        data = _unzip(data, label)
        refuse_unreadable(data, label)
    return data


def refuse_unreadable(data: bytes, label: str) -> None:
    for start, what in _UNREADABLE.items():
        if re.match(start, data[:512], re.DOTALL):
            raise InputError(f"{label} is {what}")


def refuse_too_large(size: int, label: str) -> None:
    if size > MAX_UNPACKED:
        raise InputError(
            f"{label} unpacks to more than {MAX_UNPACKED / 1e9:g} GB, which is the limit for one"
            " file; split it into one file per site, or save it as plain CSV, which has no limit"
        )


def _read_within_limit(stream: IO[bytes], packed_size: Callable[[], int], label: str) -> bytes:
    """A large stream is measured before it is kept, so that a refusal takes little memory."""
    blocks, size = [], 0
    while block := stream.read(_BLOCK):
        refuse_too_large(size := size + len(block), label)
        if size <= _HELD:
            blocks.append(block)
        elif size > MAX_PACKING * packed_size():  # bzip2 would take long to reach the other limit
            raise InputError(
                f"{label} unpacks to more than {MAX_PACKING:,} times its size, which is the limit"
                f" past {_HELD / 1e6:g} MB; if it is a real table, {_UNPACK}"
            )
        heartbeat.beat()
    if size <= _HELD:
        return b"".join(blocks)
    blocks.clear()
    stream.seek(0)
    return stream.read(size)


def _unzip(data: bytes, label: str) -> bytes:
    """A workbook stays whole. `zipfile` gives no more of a member than its stated size."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = archive.infolist()
        refuse_too_large(sum(member.file_size for member in members), label)
        if "xl/workbook.bin" in archive.namelist():
            raise InputError(f"{label} is a binary Excel file; save it as xlsx or CSV")
        if "[Content_Types].xml" in archive.namelist():
            if "_rels/.rels" in archive.namelist() and _STRICT in archive.read("_rels/.rels"):
                raise InputError(
                    f'{label} is in strict OOXML; save it as an ordinary "Excel Workbook" or as CSV'
                )
            return data
        files = [
            member.filename
            for member in members
            if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
        ]
        if len(files) != 1:
            raise InputError(f"{label} is a zip archive of {listing(files, 3)}; {_UNPACK}")
        data = _read_within_limit(archive.open(files[0]), data.__len__, label)
        if data.startswith(ZIP):
            inner = zipfile.ZipFile(io.BytesIO(data)).infolist()
            refuse_too_large(sum(member.file_size for member in inner), label)
        return data
    except RuntimeError:  # a password, or a method that Python lacks
        raise InputError(f"{label} is a zip archive that cannot be opened; {_UNPACK}") from None
    except DAMAGE:
        raise InputError(f"{label} is not a whole xlsx workbook or zip archive") from None
