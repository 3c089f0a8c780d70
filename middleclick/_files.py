"""Opens a replay's files so that no input is overwritten and no output is left half-written."""

import contextlib
import os
import stat
from collections.abc import Iterator, Mapping
from typing import BinaryIO

from middleclick._errors import MiddleClickError, UsageError

Path = str | os.PathLike[str]


def _identity(path: str, standard: int) -> object:
    """What makes two paths the same regular file, whether it exists yet or not."""
    try:
        status = os.fstat(standard) if path == "-" else os.stat(path)
    except OSError:
        return os.path.realpath(path)
    if stat.S_ISREG(status.st_mode):
        return status.st_dev, status.st_ino
    return ("-", standard) if path == "-" else object()


def refuse_overlap(inputs: Mapping[str, Path], outputs: Mapping[str, Path | None]) -> None:
    """The keys say what each file is for."""
    roles = {_identity(os.fspath(path), 0): role for role, path in inputs.items()}
    for role, path in outputs.items():
        if (
            path is not None
            and (other := roles.setdefault(_identity(os.fspath(path), 1), role)) != role
        ):
            raise UsageError(f"{os.fspath(path)} is both the {other} and the {role}; rename one")


@contextlib.contextmanager
def reading(path: str) -> Iterator[BinaryIO]:
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(
                open(0 if path == "-" else path, "rb", 0, closefd=path != "-")
            )
        except OSError as error:
            raise MiddleClickError(f"cannot read {path}: {error.strerror}") from None
        yield file


@contextlib.contextmanager
def blaming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MiddleClickError(f"cannot write {path}: {error.strerror}") from None


@contextlib.contextmanager
def appending(path: str) -> Iterator[BinaryIO]:
    """Writes straight to the end of `path`."""
    with blaming(path):
        file = open(1 if path == "-" else path, "ab", closefd=path != "-")  # noqa: SIM115
    try:
        yield file
    except BaseException:
        with contextlib.suppress(OSError):
            file.close()
        raise
    with blaming(path):
        file.close()


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A regular file appears, or changes, only if the block succeeds."""
    if path == "-" or (os.path.exists(path) and not os.path.isfile(path)):
        with appending(path) as file:
            yield file
        return
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".middleclick-{os.urandom(6).hex()}.part")
    try:
        with blaming(path):
            # The draft is never more readable than the file that it replaces.
            mode = stat.S_IMODE(os.stat(target).st_mode) if os.path.exists(target) else 0o666
            file = open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb")  # noqa: SIM115
        try:
            yield file
            with blaming(path):
                file.close()
                os.replace(draft, target)
        finally:
            with contextlib.suppress(OSError):
                file.close()
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)
