"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

from optdsl.util.errors import InputError

PathLike = str | os.PathLike[str]
Json = Mapping[str, "Json"] | Sequence["Json"] | str | int | float | None


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Replace `path` in one step, so that an interrupted write leaves the old file as it was."""
    data = content.encode() if isinstance(content, str) else content
    given = Path(path)
    target = given.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if given.exists() and not given.is_file():
            given.write_bytes(data)  # a pipe or device must not be replaced by a file
            return
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror or error}") from None
