"""Writing files so that they appear whole or not at all."""

import glob
import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dtidl_bids.base.errors import OutputError


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A hidden neighbour to write to, which takes the name `path` once the block has succeeded."""
    # The ending is kept, because writers choose the format by it.
    draft = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise OutputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def remove_drafts(path: Path) -> None:
    """What a killed writer left of this file. No other may be writing it."""
    for draft in path.parent.glob(f".partial-????????-{glob.escape(path.name)}"):
        draft.unlink(missing_ok=True)


def require_writable(folder: Path) -> None:
    """Make a folder, and fail now if it cannot take files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OutputError(f"{folder}: cannot be written to: {error.strerror}") from error


def write_text(path: Path, text: str) -> Path:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
    return path


def json_text(content: object) -> str:
    text = json.dumps(content, indent=2, ensure_ascii=False) + "\n"
    # Half a surrogate pair, as in a file name that is not UTF-8, can be written only as its escape.
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


def write_json(path: Path, content: object) -> Path:
    return write_text(path, json_text(content))
