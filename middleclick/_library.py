"""Loads the C code of a native VNF."""

import functools
import os
from typing import Any, NamedTuple

from middleclick._errors import ChainError
from middleclick._native import ffi, lib
from middleclick._scratchpad import SIZE_LIMIT

_prepared: dict[str, str | ChainError] | None = None


class LoadedClass(NamedTuple):
    pointer: Any
    state_size: int


def include_dir() -> str:
    """The folder with `middleclick_vnf.h`, for building a VNF's library."""
    import middleclick

    folders = [os.path.join(path, "include") for path in middleclick.__path__]
    return next(filter(os.path.isdir, folders))


def use_only(compiled: dict[str, str | ChainError]) -> None:
    """For a process that can no longer compile: the library of each source, by its real path."""
    global _prepared
    _prepared = compiled


def load_class(library: str, symbol: str, folder: str) -> LoadedClass:
    path = os.path.join(folder or os.getcwd(), library)
    if not os.path.isfile(path):
        raise ChainError(f"the library {path} does not exist")
    return _load(path, symbol, os.stat(path).st_mtime_ns)


@functools.cache
def _load(path: str, symbol: str, version: int) -> LoadedClass:
    """A source file that has changed is compiled again. A loaded library cannot be replaced."""
    if not path.endswith(".c"):
        return _open(path, path, symbol)
    if _prepared is not None:
        missing = ChainError(f"{path} cannot be compiled here; list it in the tenant's files=")
        if isinstance(library := _prepared.get(os.path.realpath(path), missing), ChainError):
            raise library
        return _open(library, path, symbol)
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        return _open(compile_source(path, os.path.join(scratch, "vnf.so")), path, symbol)


def compile_source(source: str, target: str, **options: Any) -> str:
    import shlex
    import subprocess

    compiler = shlex.split(os.environ.get("CC") or "cc")
    command = [*compiler, "-shared", "-fPIC", "-O2", "-I", include_dir(), source, "-o", target]
    try:
        result = subprocess.run(
            command, capture_output=True, text=True, errors="replace", **options
        )
    except OSError as error:
        raise ChainError(
            f"cannot run {compiler[0]} to compile {source}: {error.strerror}"
        ) from None
    if result.returncode:
        raise ChainError(f"{source} does not compile:\n{result.stderr.rstrip()}")
    return target


def _open(path: str, name: str, symbol: str) -> LoadedClass:
    size, error = ffi.new("uint32_t *"), ffi.new("mc_error *")
    if not (pointer := lib.mc_vnf_load(os.fsencode(path), symbol.encode(), size, error)):
        raise ChainError(f"cannot use {name}: {ffi.string(error.text).decode(errors='replace')}")
    if size[0] > SIZE_LIMIT:
        raise ChainError(f"{symbol} has {size[0]} bytes of state, and the limit is {SIZE_LIMIT}")
    return LoadedClass(pointer, size[0])
