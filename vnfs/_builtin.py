from importlib.util import find_spec

from middleclick import NativeVNF

_SPEC = find_spec("middleclick.vnfs._library")


class Builtin(NativeVNF):
    """A VNF from the shared library that is built with this package."""

    library = (_SPEC and _SPEC.origin) or "_library.so"
