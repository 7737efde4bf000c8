"""Failures that a user can act on, each with its exit code from the BIDS execution specification."""

import errno
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

IO_ERROR = 74


class DtidlError(Exception):
    """A failure that is reported as one message, with no traceback."""

    exit_code = 1


class InvalidDatasetError(DtidlError):
    exit_code = 16


class UnknownLevelError(DtidlError):
    exit_code = 17


class NothingSelectedError(DtidlError):
    exit_code = 18


class UsageError(DtidlError):
    exit_code = 64


class DataError(DtidlError, ValueError):
    """Data that cannot be processed as asked."""

    exit_code = 65


class BadFileError(DataError):
    def __init__(self, path: Path | str, cause: str) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.args[1]}"


class MissingFileError(BadFileError):
    exit_code = 66


class OutputError(DtidlError):
    exit_code = 73


class DiskError(DtidlError):
    exit_code = IO_ERROR


class OutOfMemoryError(DtidlError):
    exit_code = 75


class MissingProgramError(DtidlError):
    exit_code = 127


def disk_error(message: str, folder: Path | str) -> OutputError | None:
    """The error for a full disk, if that is what a message or traceback from a library tells of."""
    for cause in map(os.strerror, (errno.ENOSPC, errno.EDQUOT)):
        if cause in message:
            return OutputError(f"{folder}: cannot be written to: {cause}. Free some space and run again")
    return None


def as_dtidl_error(error: Exception, path: Path | str) -> DtidlError:
    """Any failure as one that names a file or folder, for where it must not stop the other subjects."""
    if isinstance(error, DtidlError):
        return error
    if isinstance(error, OSError):
        return DiskError(f"{error.filename or path}: {error.strerror or error}")
    if isinstance(error, MemoryError):
        return OutOfMemoryError(f"{path}: ran out of memory; allot more and run again")
    where = traceback.extract_tb(error.__traceback__)[-1]
    place = f"{Path(where.filename).name}, line {where.lineno}"
    return DtidlError(f"{path}: met an unexpected {type(error).__name__} ({place}): {str(error)[:300]}")


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Name the file in errors from numerics, which know only arrays."""
    try:
        yield
    except BadFileError:
        raise
    except DataError as error:
        raise BadFileError(path, str(error)) from error
