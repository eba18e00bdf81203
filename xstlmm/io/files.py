"""Paths and patterns to files, and files to bytes."""

import bz2
import glob
import gzip
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from xstlmm.errors import FileError, SizeError
from xstlmm.memory import format_size

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV, or pass pandas.read_excel(path)",
    b"PAR1": "a Parquet file. Pass pandas.read_parquet(path)",
    b"GRIB": "a GRIB file. Convert it to NetCDF",
    b"II*\x00": "a TIFF image. Convert it to NetCDF, as with gdal_translate",
    b"%PDF": "a PDF document. Export the table as CSV",
    b"<!DOCTYPE": "a web page, as a failed download leaves. Download the data again",
    b"<html": "a web page, as a failed download leaves. Download the data again",
}


def find_files(path: Any) -> list[Path]:
    """The files behind a path, a pattern or a list of these, each once; a pattern's are sorted."""
    found: list[Path] = []
    for item in path if isinstance(path, list | tuple) else [path]:
        if not isinstance(item, str | os.PathLike):
            raise FileError(
                f"A {type(item).__name__} cannot be read. Give a path, a pattern, a list of paths or a "
                "pandas DataFrame."
            )
        text = os.path.expanduser(os.fspath(item))
        if "://" in text:
            raise FileError(f"{text!r} is an address, and only local files are read. Download it first.")
        if os.path.isdir(text):
            raise FileError(f"{text!r} is a folder. Name its files: {os.path.join(text, '*.csv')!r}.")
        matches = [text] if os.path.exists(text) or "\0" in text else sorted(glob.glob(text, recursive=True))
        files = [Path(match) for match in matches if os.path.isfile(match)]
        if not files:
            raise FileError(f"No file matches {text!r}. Check the name and the working folder.")
        found += files
    if not found:
        raise FileError("The list of files is empty.")
    return list(dict.fromkeys(found))


def is_netcdf(path: Path) -> bool:
    """Whether a file starts as NetCDF does, whatever its name."""
    try:
        with path.open("rb") as file:
            return file.read(8).startswith(_NETCDF)
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}.") from error


def read_bytes(path: Path, budget: int) -> bytes:
    """A text file's content, unpacked if it is compressed."""
    content = io.BytesIO()
    try:
        with path.open("rb") as file, _unpacked(file, path) as stream:
            while block := stream.read(1 << 22):
                if content.write(block) and content.tell() > budget:
                    raise SizeError(
                        f"{path.name} holds more text than the memory budget of {format_size(budget)}. "
                        "Split it, or raise memory=."
                    )
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise FileError(f"{path} cannot be read: {error}. Is it complete?") from error
    data = content.getvalue()
    for start, advice in (_FOREIGN | dict.fromkeys(_NETCDF, "compressed NetCDF. Unpack it first")).items():
        if data.startswith(start):
            raise FileError(f"{path.name} is {advice}.")
    return data


def _unpacked(file: IO[bytes], path: Path) -> IO[bytes]:
    start = file.read(8)
    file.seek(0)
    if not start.startswith(b"PK\x03\x04"):
        return next((unpack(file) for magic, unpack in _PACKED.items() if start.startswith(magic)), file)
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise FileError(f"{path.name} is a workbook. Save the sheet as CSV, or pass pandas.read_excel(path).")
    if len(names) != 1:
        raise FileError(f"{path.name} holds {len(names)} files. Unpack it, and name those to read.")
    return archive.open(names[0])
