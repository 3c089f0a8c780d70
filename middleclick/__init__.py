"""MiddleClick: network functions in Python, on a C dataplane.

A *VNF* is a network function. A `StreamVNF` reads and edits a `Stream` of bytes, a `Span` at a
time. Its *context* (`middleclick.contexts`) says which traffic that is, its `Access` what it may
do, and its `Scratchpad` what it remembers about each `Flow`. A `Chain` puts VNFs in a row;
`middleclick.vnfs` has ready ones. `replay` sends a capture through a chain, `run` puts it between
two interfaces, and `middleclick.testing` tries it out.

Inside, the compiler (`_plan`) turns a chain into one classifier and one flow control block, the
engine (`_engine`, and `native/`) runs that plan, and the host (`_host`) resumes the Python VNFs.
Every module whose name starts with an underscore is private.
"""

import os as _os

if not _os.path.isdir(_os.path.join(__path__[0], "contexts")):
    # Imported from the root of a checkout, where the built and mapped parts are not in this folder.
    from pkgutil import extend_path as _extend_path

    __path__ = _extend_path(__path__, __name__)

from middleclick._chain import Chain
from middleclick._engine import Limits, Summary
from middleclick._errors import AccessError, ChainError, ExpiredError, MiddleClickError
from middleclick._flow import Flow
from middleclick._loader import load_chain
from middleclick._replay import replay
from middleclick._scratchpad import Scratchpad, f64, fixed_bytes, i32, i64, u8, u16, u32, u64
from middleclick._span import PacketHeader, Span
from middleclick._stream import Stream
from middleclick._vnf import Access, StreamVNF
from middleclick._wire import run

__all__ = [
    "Access",
    "AccessError",
    "Chain",
    "ChainError",
    "ExpiredError",
    "Flow",
    "Limits",
    "MiddleClickError",
    "PacketHeader",
    "Scratchpad",
    "Span",
    "Stream",
    "StreamVNF",
    "Summary",
    "f64",
    "fixed_bytes",
    "i32",
    "i64",
    "load_chain",
    "replay",
    "run",
    "u8",
    "u16",
    "u32",
    "u64",
]
