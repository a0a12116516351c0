"""Files that are either whole or as they were."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a path beside this one, which takes its place if the block succeeds."""
    target = writable(path)
    draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    # The draft of a private file is private from its first byte.
    draft.touch(0o666 if mode is None else 0o600, exist_ok=False)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if mode is not None:
            draft.chmod(mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def writable(path: str | os.PathLike[str]) -> Path:
    """The file that a path means, or an error if a file cannot go there."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"Cannot write {path}: it is not a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    return target
