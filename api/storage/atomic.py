"""Writing a file so that a failure never leaves it half written.

The new contents go to a draft in the same folder, which takes the file's place once it is complete.
"""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield the path of a draft, which replaces `path` if the `with` block succeeds.

    A file that is replaced keeps its permissions.
    """
    target = writable(path)
    draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    # The file may be private, so its draft is readable only by the owner until it is complete.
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
    """The absolute path of the file to write, with links followed. Raises if it cannot go there."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"Cannot write {path}: it is not a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    return target
