"""Bytes in any encoding as UTF-8 with Unix line ends."""

import codecs
import re

from xstlmm.errors import FileError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Decoding with "surrogateescape" leaves each byte that is no UTF-8 as one of these code points.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
# Three such bytes in a row, one that is a rare sign in Windows-1252, or one beside another script, betray
# another code page.
_NOT_WESTERN = re.compile(
    "[\udcc0-\udcff]{3}|[\udc81-\udc83\udc86-\udc88\udc8d-\udc90\udca1-\udca6\udca8\udcb9]"
    "|[\udc80-\udcff][\u0250-\u1fff]|[\u0250-\u1fff][\udc80-\udcff]"
)
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_FOREIGN = {
    b"GRIB": "a GRIB file. Convert it to NetCDF",
    b"II*\x00": "a TIFF image. Open a raster with open_grid",
    b"%PDF": "a PDF document. Export the table as CSV",
    b"<!DOCTYPE": "a web page, as a failed download leaves. Download the data again",
    b"<html": "a web page, as a failed download leaves. Download the data again",
}


class NoTableError(FileError):
    """A file holds no table at all."""


def clean_text(data: bytes, encoding: str | None, source: str) -> bytes:
    """The text as UTF-8, without byte-order marks, NULs and carriage returns."""
    for start, advice in _FOREIGN.items():
        if data.startswith(start):
            raise NoTableError(f"{source} is {advice}.")
    encoding = encoding or _marked_encoding(data)
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, ValueError) as error:
            raise FileError(
                f"{source} cannot be read as {encoding!r}: {error}. Name its encoding, as in encoding='cp1252'."
            ) from error
    if len(_CONTROLS.findall(data[:4096])) > 0.02 * len(data[:4096]):
        raise NoTableError(
            f"{source} is no table, workbook, Parquet or NetCDF file. Convert it to one of these."
        )
    if not data.isascii():
        data = _as_utf8(data, source).replace(codecs.BOM_UTF8, b"")
    return data.replace(b"\0", b"").replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even = data[:400:2]
    odd = data[1:400:2]
    for half, other, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if half.count(0) > 0.7 * len(half) and not other.count(0):
            return encoding
    return None


def _as_utf8(data: bytes, source: str) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
    else:
        return data
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        sample = text[max(odd.start() - 8, 0) : odd.end() + 8].translate(_WESTERN)
        warn(
            f"{source} is not UTF-8 and was read as Windows-1252, which gives {sample!r} in line {line}. "
            "If that is garbled, name the file's encoding, as in encoding='cp1251' or encoding='gbk'."
        )
    return text.translate(_WESTERN).encode()
