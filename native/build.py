"""Describes the extension modules in this folder. Run from the project's root."""

import os
import re
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from cffi import FFI
from setuptools import Extension

NATIVE = Path("native")


def _declarations() -> str:
    """The header without its directives, which brings in the part under MC_FOR_CFFI."""
    header = (NATIVE / "middleclick.h").read_text()
    return re.sub(r"^#(?!define \w+ \d).*$", "", header, flags=re.MULTILINE)


def _uses_gcc() -> bool:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    try:
        version = subprocess.run([*compiler, "--version"], capture_output=True, text=True).stdout
    except OSError:
        return False
    return "Free Software Foundation" in version


# A packet passes through many small files. Clang would need a linker plug-in to inline across them.
WHOLE_PROGRAM = ["-flto=auto"] if _uses_gcc() else []

OPTIONS: dict[str, Any] = {
    "depends": sorted(map(str, NATIVE.rglob("*.h"))),
    "libraries": ["dl", "rt"],
    "include_dirs": [str(NATIVE), str(NATIVE / "include")],
    "extra_link_args": ["-O3", *WHOLE_PROGRAM],
    "extra_compile_args": [
        *("-std=c11", "-O3", *WHOLE_PROGRAM, "-fvisibility=hidden", "-Wall", "-Wextra"),
        # A newer compiler's new warning must not stop a user's install.
        *(["-Werror"] if os.environ.get("MIDDLECLICK_WERROR") else []),
    ],
}
_SOURCES = sorted(NATIVE.glob("*/*.c"))


def _extension(name: str, folder: str) -> Extension:
    return Extension(name, [str(p) for p in _SOURCES if p.parent.name == folder], **OPTIONS)


# The second is a plain shared library, which is loaded as a user's would be.
extensions = [
    _extension("middleclick._glue", "python"),
    _extension("middleclick.vnfs._library", "vnfs"),
]

builder = FFI()
builder.cdef(_declarations())
builder.set_source(
    "middleclick._native",
    '#include "middleclick.h"',
    sources=[
        str(path)
        for path in _SOURCES
        if path.parent.name not in ("python", "tests", "fuzz", "vnfs")
    ],
    **OPTIONS,
)
