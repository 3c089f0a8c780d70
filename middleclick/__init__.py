"""MiddleClick: network functions in Python, on a C dataplane.

A *VNF* is a network function. A `StreamVNF` reads and edits a `Stream` of bytes, a `Span` at a
time; a `PacketVNF` gets a `Batch` of `Packet`s; a `NativeVNF` is written in C. A VNF's *context*
(`middleclick.contexts`) says which traffic it gets, its `Access` what it may do, and its
`Scratchpad` what it remembers about each `Flow`. A `Chain` puts VNFs in a row, a `Switch` branches
it, a `Tenant` runs someone else's in isolation, and `middleclick.vnfs` has ready ones. `replay`
sends a capture through a chain, `run` puts it between two interfaces, `serve` does so under
supervision and `Control` talks to that, `explain` shows what it compiles to, and
`middleclick.testing` tries it out. `export_openflow` and `Bridge` put its classifier in a switch.

Inside, the compiler (`_plan`) turns a chain into one classifier and one flow control block, the
engine (`_engine`, and `native/`) runs that plan, and the host (`_host`) resumes the Python VNFs.
Every module whose name starts with an underscore is private.
"""

import os as _os

if not _os.path.isdir(_os.path.join(__path__[0], "contexts")):
    # Imported from the root of a checkout, where the built and mapped parts are not in this folder.
    from pkgutil import extend_path as _extend_path

    __path__ = _extend_path(__path__, __name__)

from typing import TYPE_CHECKING

from middleclick._chain import Chain, Switch
from middleclick._engine import Limits, Summary
from middleclick._errors import AccessError, ChainError, ExpiredError, MiddleClickError
from middleclick._flow import Flow
from middleclick._lazy import on_demand
from middleclick._loader import load_chain
from middleclick._packet import Batch, Packet
from middleclick._packet_vnf import NativeVNF, PacketVNF
from middleclick._patterns import check_patterns
from middleclick._scratchpad import Scratchpad, f64, fixed_bytes, i32, i64, u8, u16, u32, u64
from middleclick._span import PacketHeader, Span
from middleclick._stream import Stream
from middleclick._text import read_list
from middleclick._vnf import Access, StreamVNF

if TYPE_CHECKING:
    from middleclick._doctor import Finding, diagnose
    from middleclick._explain import explain
    from middleclick._layers import Carrier, Layer, Message
    from middleclick._library import include_dir
    from middleclick._offload.bridge import Bridge
    from middleclick._offload.rules import export_openflow
    from middleclick._offload.wiring import Wiring
    from middleclick._replay import replay
    from middleclick._serve.client import Control
    from middleclick._serve.options import serve
    from middleclick._tenants.tenant import Tenant
    from middleclick._wire import run
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "_doctor": "Finding diagnose",
            "_explain": "explain",
            "_layers": "Carrier Layer Message",
            "_library": "include_dir",
            "_offload.bridge": "Bridge",
            "_offload.rules": "export_openflow",
            "_offload.wiring": "Wiring",
            "_replay": "replay",
            "_serve.client": "Control",
            "_serve.options": "serve",
            "_tenants.tenant": "Tenant",
            "_wire": "run",
        },
    )

__all__ = [
    "Access",
    "AccessError",
    "Batch",
    "Bridge",
    "Carrier",
    "Chain",
    "ChainError",
    "Control",
    "ExpiredError",
    "Finding",
    "Flow",
    "Layer",
    "Limits",
    "Message",
    "MiddleClickError",
    "NativeVNF",
    "Packet",
    "PacketHeader",
    "PacketVNF",
    "Scratchpad",
    "Span",
    "Stream",
    "StreamVNF",
    "Summary",
    "Switch",
    "Tenant",
    "Wiring",
    "check_patterns",
    "diagnose",
    "explain",
    "export_openflow",
    "f64",
    "fixed_bytes",
    "i32",
    "i64",
    "include_dir",
    "load_chain",
    "read_list",
    "replay",
    "run",
    "serve",
    "u8",
    "u16",
    "u32",
    "u64",
]
