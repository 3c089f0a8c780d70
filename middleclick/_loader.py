"""Loads a chain file, and reports what is wrong with it in the user's terms."""

import os
import sys
import types

from middleclick._chain import Chain
from middleclick._errors import ChainError, MiddleClickError
from middleclick._text import chain_folder, read_start
from middleclick._vnf import VNF

_MODULE = "__chain__"


def load_chain(path: str | os.PathLike[str]) -> Chain:
    """Runs a Python file and returns its `chain`, or reads a `.click` file."""
    path = os.fspath(path)
    outer = chain_folder.set(os.path.dirname(path))
    try:
        if path.lower().endswith(".click"):
            from middleclick._click import load_click

            return load_click(path)
        module = run_python(path)
    finally:
        chain_folder.reset(outer)
    if isinstance(chain := vars(module).get("chain"), Chain):
        return chain
    raise ChainError(_explain_missing(module, path, _read(path)))


def run_python(path: str) -> types.ModuleType:
    """The file can import the modules beside it."""
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = path
    if (folder := os.path.dirname(os.path.abspath(path))) not in sys.path:
        sys.path.append(folder)
    source = _read(path)
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise ChainError(_explain(error, path)) from error
    return module


def _read(path: str) -> bytes:
    try:
        source = read_start(path, 1 << 26)
    except OSError as error:
        raise ChainError(f"cannot read the chain file {path}: {error.strerror}") from None
    if source.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise ChainError(f"{path}:1: the file is UTF-16; save it as UTF-8")
    if b"\0" in source:
        raise ChainError(f"{path} is not a Python file; the chain comes first, then the traffic")
    return source


def _explain_missing(module: types.ModuleType, path: str, source: bytes) -> str:
    lines = source.splitlines()
    if "chain" not in vars(module):
        return f"{path}:{max(len(lines), 1)}: the file defines no chain; add chain = Chain(MyVNF())"
    assigned = [n for n, line in enumerate(lines, 1) if line.lstrip().startswith(b"chain")]
    chain = module.chain
    mend = "Chain(*vnfs)" if isinstance(chain, list | tuple) else "Chain(MyVNF())"
    if isinstance(chain, VNF):
        mend = f"Chain({type(chain).__name__}(...))"
    return (
        f"{path}:{assigned[-1] if assigned else len(lines)}: chain is a {type(chain).__name__},"
        f" not a Chain; write chain = {mend}"
    )


def _explain(error: BaseException, path: str) -> str:
    import linecache
    import traceback

    frames = [(f.filename, f.lineno or 1) for f in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        frames.append((error.filename or path, error.lineno or 1))
    folder = os.path.dirname(os.path.abspath(path))
    own = [f for f in frames if f[0] == path or os.path.dirname(f[0]) == folder]
    file, line = own[-1] if own else (path, 1)
    text = linecache.getline(file, line).strip()
    return f"{file}:{line}: {_message(error)}" + (f"\n    {text}" if text else "")


def _message(error: BaseException) -> str:
    if isinstance(error, MiddleClickError):
        return str(error)
    if isinstance(error, SyntaxError):
        return f"{type(error).__name__}: {error.msg}"
    if isinstance(error, SystemExit):
        return "the file exits; a chain file only defines chain"
    message = f"{type(error).__name__}: {error}"
    if isinstance(error, NameError):
        return message + _suggest_import(error.name)
    if isinstance(error, ImportError) and (error.name or "").startswith("middleclick"):
        wanted = str(error).split("'")[1]
        message = f"there is no {wanted}" + ("" if wanted == error.name else f" in {error.name}")
        return message + _suggest_import(wanted.rpartition(".")[2])
    return message


def _suggest_import(name: str | None) -> str:
    import difflib
    import importlib

    homes = {
        public: package
        for package in ("middleclick", "middleclick.contexts", "middleclick.vnfs")
        for public in importlib.import_module(package).__all__
    }
    close = difflib.get_close_matches(name or "", homes, n=1, cutoff=0.75)
    return f"; write: from {homes[close[0]]} import {close[0]}" if close else ""
