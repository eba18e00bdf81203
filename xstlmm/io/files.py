"""Paths, patterns and folders to files."""

import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from xstlmm.errors import FileError


def find_files(path: Any) -> list[Path]:
    """The files and folders behind a path, a pattern or a list of these, each once; a pattern's are sorted."""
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
        matches = [text] if os.path.exists(text) or "\0" in text else sorted(glob.glob(text, recursive=True))
        paths = [Path(match) for match in matches]
        files = [match for match in paths if os.path.isfile(match) or is_zarr(match)]
        if not (files := files or [match for match in paths if os.path.isdir(match)]):
            raise FileError(f"No file matches {text!r}. Check the name and the working folder.")
        found += files
    if not found:
        raise FileError("The list of files is empty.")
    return list(dict.fromkeys(found))


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store, whatever its name."""
    return any(os.path.isfile(path / marker) for marker in ("zarr.json", ".zgroup"))


def is_hidden(name: str) -> bool:
    """Whether a file's name is one that a system or a program keeps for itself."""
    return name.startswith((".", "~$", "__MACOSX")) or name in ("Thumbs.db", "desktop.ini", "_SUCCESS")


def walk(paths: Iterable[Path]) -> Iterator[Path]:
    """The files and Zarr stores, with those anywhere in a folder in its place. Links to folders are not followed."""
    for path in paths:
        if not path.is_dir() or is_zarr(path):
            yield path
            continue
        inside = (inner for inner in sorted(path.iterdir()) if not is_hidden(inner.name))
        yield from walk(p for p in inside if p.is_file() or (p.is_dir() and not p.is_symlink()))
