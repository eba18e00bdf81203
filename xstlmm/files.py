"""Writing a file or a folder whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xstlmm.errors import FileError


def writable(path: str | os.PathLike[str], *, folder: bool = False) -> Path:
    """The real path of a file, or a `folder`, that can be written."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileError(f"{path} cannot be written: the folder {target.parent} does not exist. Create it.")
    if folder and target.exists() and not target.is_dir():
        raise FileError(
            f"{path} is a file, where a folder is to be written. Remove it, or choose another name."
        )
    if not folder and target.exists() and not target.is_file():
        raise FileError(f"{path} is a folder or a device. Give the name of a file.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise FileError(f"{path} cannot be written: permission is denied. Choose another place.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str], *, folder: bool = False) -> Iterator[Path]:
    """A path beside the file, to write to. It takes the file's place only if the block ends without error."""
    target = writable(path, folder=folder)
    draft, old = (target.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}") for _ in range(2))
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        if not folder:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        elif target.exists():  # no system renames a folder onto a full one
            target.rename(old)
        draft.replace(target)
    finally:
        if folder:
            if old.exists() and not target.exists():
                old.rename(target)
            for spare in (draft, old):
                shutil.rmtree(spare, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)
