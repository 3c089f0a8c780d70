"""Tenants' chain files."""

from middleclick import Access, Tenant
from support import tools

STAMP = """
    class Stamp(PacketVNF):
        context = IP("udp")
        access = Access.RESIZE
        def process(self, batch):
            for packet in batch:
                packet.payload = bytes(packet.payload) + %r
    chain = Chain(Stamp())
"""
WITNESS = """
    class Witness(PacketVNF):
        context = Ethernet()
        def process(self, batch):
            for packet in batch:
                self.emit("saw", size=len(packet))
    chain = Chain(Witness())
"""
TIGERS = 'chain = Chain(Replace(b"cat", b"tiger"))'


def on_word(deed, prelude=""):
    """A chain that does the deed when a UDP payload is b"now"."""
    return f"""
import contextlib, ctypes, os, signal, socket, subprocess, sys, threading, time
{tools.dedent(prelude)}
class Rogue(PacketVNF):
    context = IP("udp")
    access = Access.RESIZE
    def process(self, batch):
        for packet in batch:
            if bytes(packet.payload) == b"now":
                {deed}
chain = Chain(Rogue())
"""


# The ring's memory, found as hostile code would find it.
RING = """
    from middleclick._native import ffi, lib
    guest = sys.stdout._guest
    ring = ffi.buffer(ffi.cast("char **", guest.native)[6], lib.MC_TENANT_MEMORY)
    bell = next(fd for fd in range(3, 64) if os.path.exists(f"/proc/self/fd/{fd}"))
    guest.orders["access"] = "RESIZE"
"""


def maker(chain_file):
    def make(name, body, tile=None, access=Access.RESIZE, **options):
        return Tenant(name, chain_file(body, f"{name}.py"), tile, access=access, **options)

    return make
