"""The contents of files, with compressed files and bundles unpacked in memory. Nothing is written."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from xstlmm.errors import FileError, SizeError
from xstlmm.io.files import is_hidden, is_zarr, walk
from xstlmm.memory import format_size

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_PACKED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_NO_DATA = re.compile(
    r"(readme|licen[cs]e|citation|copying|changelog).*|.*\.(md|rst|pdf|docx?|html?|xml|json|ya?ml|toml|log|py|r|sh|"
    r"ipynb|png|jpe?g|svg|tiff?|ovr|shp|shx|dbf|prj|cpg|gpkg|geojson|crc)",
    re.IGNORECASE,
)
_DAMAGED = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, tarfile.TarError)
_GROWTH, _HARMLESS, _DEPTH = 300, 100_000_000, 4
"""No data grow so many times when unpacked to more than so many bytes, or lie so many bundles deep."""


@dataclass(frozen=True)
class Content:
    """One file, member of a bundle or sheet of a workbook.

    `kind` is "text", "dataset" (NetCDF or Zarr), "parquet", "workbook", "sheet", or "other" for what was not read. A
    dataset on disk has only its `path`. A `loose` content was found beside others, and not named by the user.
    """

    name: str
    kind: str
    data: bytes = b""
    path: Path | None = None
    loose: bool = False

    @property
    def file_name(self) -> str:
        """The last part of the name, without the suffix of a compression."""
        return re.sub(r"\.(gz|bz2|xz)$", "", self.name.rpartition("/")[2])


@dataclass
class _Allowance:
    """The bytes that one file on disk may still unpack to."""

    name: str
    packed: int
    budget: int
    used: int = 0

    def spend(self, size: int) -> None:
        self.used += size
        if self.used > self.budget:
            raise SizeError(
                f"{self.name} holds more than the memory budget of {format_size(self.budget)}. "
                "Unpack or split it, and name the files to read; or raise memory=."
            )
        if self.used > max(_HARMLESS, _GROWTH * self.packed):
            raise SizeError(
                f"{self.name} unpacks to more than {_GROWTH} times its size of {format_size(self.packed)}, "
                "which is the limit. If you trust it, unpack it yourself."
            )


def is_netcdf(path: Path) -> bool:
    """Whether a file starts as NetCDF does, whatever its name."""
    with _reading(str(path)), path.open("rb") as file:
        return file.read(8).startswith(_NETCDF)


def contents(paths: Iterable[Path], budget: int) -> Iterator[Content]:
    """What some files and folders hold, one at a time."""
    for given in paths:
        for path in walk([given]):
            loose = path != given
            content = Content(
                path.relative_to(given).as_posix() if loose else path.name, "other", b"", path, loose
            )
            if loose and _NO_DATA.fullmatch(path.name):
                yield content
            elif is_zarr(path) or is_netcdf(path):
                yield replace(content, kind="dataset")
            else:
                with _reading(str(path)), path.open("rb") as file:
                    yield from _unpack(file, content, _Allowance(path.name, path.stat().st_size, budget), 0)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGED as error:
        raise FileError(f"{name} cannot be read: {error}. Is it complete?") from error


def _unpack(file: IO[bytes], content: Content, allowance: _Allowance, depth: int) -> Iterator[Content]:
    if depth > _DEPTH:
        raise FileError(f"{content.name} is packed more than {_DEPTH} levels deep. Unpack it yourself.")
    file.seek(0)
    start = file.read(512)
    file.seek(0)
    if unpack := next((unpack for magic, unpack in _PACKED.items() if start.startswith(magic)), None):
        with unpack(file) as stream:
            yield from _unpack(stream, content, allowance, depth + 1)
    elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield from _zip_members(file, content, allowance, depth)
    elif start[257:262] == b"ustar":
        with tarfile.open(fileobj=file, mode="r|") as bundle:
            for member in bundle:
                allowance.spend(member.size)
                if member.isfile() and (stream := bundle.extractfile(member)):
                    yield from _member(stream, member.name, content, True, allowance, depth)
    else:
        data = _read(file, allowance)
        kinds = {_NETCDF: "dataset", (b"PAR1",): "parquet", (b"\xd0\xcf\x11\xe0",): "workbook"}
        kind = next((kind for magic, kind in kinds.items() if data.startswith(magic)), "text")
        yield replace(content, kind=kind, data=data)


def _read(file: IO[bytes], allowance: _Allowance) -> bytes:
    if isinstance(file, io.BytesIO):  # a member, which its bundle has counted
        return file.getvalue()
    data = io.BytesIO()
    while block := file.read(1 << 22):
        allowance.spend(data.write(block))
    return data.getvalue()


def _zip_members(file: IO[bytes], content: Content, allowance: _Allowance, depth: int) -> Iterator[Content]:
    with zipfile.ZipFile(file) as bundle:
        members = sorted((info for info in bundle.infolist() if not info.is_dir()), key=lambda i: i.filename)
        allowance.spend(sum(info.file_size for info in members))  # zipfile reads no more than is declared
        names = {info.filename.rpartition("/")[2] for info in members}
        if names & {"[Content_Types].xml", "mimetype"}:
            file.seek(0)
            yield replace(content, kind="workbook", data=file.read())
        elif names & {"zarr.json", ".zgroup"}:
            raise FileError(f"{content.name} holds a Zarr store. Unpack it, and name its folder.")
        else:
            for info in members:
                with _reading(f"{content.name}/{info.filename}"), bundle.open(info) as stream:
                    yield from _member(stream, info.filename, content, len(members) > 1, allowance, depth)


def _member(
    stream: IO[bytes], name: str, bundle: Content, loose: bool, allowance: _Allowance, depth: int
) -> Iterator[Content]:
    """A member's name only labels it."""
    parts = [part for part in re.split(r"[/\\]", name) if part not in ("", ".", "..")]
    if any(map(is_hidden, parts)):
        return
    content = Content("/".join([bundle.name, *parts]), "other", loose=loose or bundle.loose)
    if loose and _NO_DATA.fullmatch(content.file_name):
        yield content
    else:
        data = io.BytesIO(b"".join(iter(lambda: stream.read(1 << 22), b"")))
        yield from _unpack(data, content, allowance, depth + 1)
