"""What every reader does about files that are missing, damaged or too large."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpo_helpers.base.checks import nearest


def as_path(path: object) -> Path:
    """The absolute path, which stays valid if the working directory changes."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}, but must be the name of one file.")
    return Path(path).expanduser().absolute()


def existing_file(path: object) -> Path:
    """The path of a regular file."""
    file = as_path(path)
    if not file.exists():
        others = (other.name for other in file.parent.glob("*"))
        raise FileNotFoundError(f"There is no file {path}.{nearest(file.name, others)}")
    if not file.is_file():
        raise ValueError(f"{path} is a folder or a device, but path must name one file.")
    return file


@contextmanager
def parsing() -> Iterator[None]:
    """Around a library's parser, which fails on a damaged file with any type of error."""
    try:
        yield
    except (PermissionError, FileNotFoundError, BlockingIOError):  # the content is not at fault
        raise
    except Exception as error:
        raise ValueError(
            f"The file is truncated or damaged ({error}). Copy or write it again."
        ) from error


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error.__cause__
