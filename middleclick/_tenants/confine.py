"""Takes a tenant's rights away. docs/tenants.md says what is left."""

import contextlib
import ctypes
import importlib
import os
import resource
import sys
import sysconfig
from collections.abc import Iterable
from typing import Any

import middleclick
import middleclick.contexts
import middleclick.vnfs
from middleclick import _library
from middleclick._errors import ChainError, MiddleClickError
from middleclick._native import ffi, lib
from middleclick._text import read_start

_SYSTEM = (
    *("/lib", "/lib64", "/usr/lib", "/usr/lib64", "/usr/local/lib", "/usr/share/zoneinfo"),
    *(
        f"/etc/{name}"
        for name in ("ld.so.cache", "localtime", "nsswitch.conf", "protocols", "services")
    ),
)
_NAMESPACES = 0x10000000 | 0x40000000 | 0x08000000 | 0x04000000
"""CLONE_NEWUSER, CLONE_NEWNET, CLONE_NEWIPC and CLONE_NEWUTS."""
_NICE = 5
_DESCRIPTORS = 64
_COMPILER_LIMITS = {
    resource.RLIMIT_AS: 1 << 30,
    resource.RLIMIT_CPU: 15,
    resource.RLIMIT_FSIZE: 64 << 20,
}


def leave_namespaces() -> None:
    """A second wall, where the system allows it. The filter on system calls is the first."""
    ctypes.CDLL(None).unshare(_NAMESPACES)


def lacking() -> list[str]:
    if not (pid := os.fork()):
        os._exit(lib.mc_confine_calls())
    has = {"seccomp": not os.waitpid(pid, 0)[1], "Landlock": lib.mc_landlock_version()}
    return [name for name, there in has.items() if not there]


def common_paths() -> list[str]:
    """What every tenant can read: Python, its packages, and the system's libraries."""
    modules = middleclick, middleclick.contexts, middleclick.vnfs
    files = [module.__file__ or "" for module in (*modules, sys.modules["_cffi_backend"])]
    paths = [
        *_SYSTEM,
        *map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib")),
        *(os.path.dirname(form) for file in files for form in (file, os.path.realpath(file))),
        *filter(os.path.isabs, os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep)),
    ]
    return sorted({os.path.realpath(path) for path in paths if os.path.exists(path)})


def _confine_files(grants: dict[int, Iterable[str]]) -> None:
    rows = [
        (ffi.new("char[]", os.fsencode(p)), use) for use, paths in grants.items() for p in paths
    ]
    _check("files", lib.mc_confine_files(rows, len(rows)))


def _check(what: str, code: int) -> None:
    if code:
        raise MiddleClickError(f"cannot confine its {what}: {os.strerror(code)}")


def _limit(limits: dict[int, int]) -> None:
    for kind, value in limits.items():
        most = resource.getrlimit(kind)[1]
        resource.setrlimit(kind, (value if most < 0 else min(value, most),) * 2)


def _compile(source: str, readable: list[str], has_landlock: bool) -> str:
    """An #include can name any file, so the compiler reads no more than the tenant could."""
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:

        def confine_compiler() -> None:
            _limit(_COMPILER_LIMITS)
            if has_landlock:
                header = os.path.join(_library.include_dir(), "middleclick_vnf.h")
                tools = [
                    "/bin",
                    "/usr/bin",
                    "/usr/libexec",
                    "/usr/include",
                    "/usr/local/bin",
                    *_SYSTEM,
                ]
                _confine_files(
                    {
                        lib.MC_PATH_READ: [*readable, header],
                        lib.MC_PATH_RUN: tools,
                        lib.MC_PATH_WRITE: [scratch, os.devnull],
                    }
                )

        options = {"preexec_fn": confine_compiler, "env": os.environ | {"TMPDIR": scratch}}
        target = _library.compile_source(source, os.path.join(scratch, "vnf.so"), **options)
        with (
            open(target, "rb") as built,
            open(kept := os.memfd_create("vnf"), "wb", closefd=False) as copy,
        ):
            copy.write(built.read())
    return f"/proc/self/fd/{kept}"


def _preload_scapy(chain_file: str) -> None:
    """It cannot be imported without asking the kernel for the interfaces."""
    with contextlib.suppress(OSError):
        if b"scapy" in read_start(chain_file, 1 << 26):
            for layer in "inet", "inet6", "l2":
                importlib.import_module(f"scapy.layers.{layer}")


def confine(orders: dict[str, Any], common: list[str], lacks: list[str]) -> None:
    own = [orders["chain_file"], *orders["files"]]
    os.nice(_NICE)
    with contextlib.suppress(OSError), open("/proc/self/oom_score_adj", "w") as score:
        score.write("1000")
    _preload_scapy(orders["chain_file"])
    compiled: dict[str, str | ChainError] = {}
    for source in own:
        if source.endswith(".c"):
            try:
                compiled[os.path.realpath(source)] = _compile(
                    source, common + own, "Landlock" not in lacks
                )
            except ChainError as error:
                compiled[os.path.realpath(source)] = error
    _library.use_only(compiled)
    with open("/proc/self/statm", "rb") as sizes:
        size = int(sizes.read().split()[0]) * resource.getpagesize()
    _limit(
        {
            resource.RLIMIT_AS: size + orders["memory"],
            resource.RLIMIT_CORE: 0,
            resource.RLIMIT_FSIZE: 0,
            resource.RLIMIT_NOFILE: _DESCRIPTORS,
        }
    )
    if "Landlock" not in lacks:
        # To import a module, Python lists its folder.
        folders = [os.path.dirname(path) for path in orders["files"] if path.endswith(".py")]
        _confine_files({lib.MC_PATH_READ: common + own, lib.MC_PATH_LIST: folders})
    if "seccomp" not in lacks:
        _check("system calls", lib.mc_confine_calls())
