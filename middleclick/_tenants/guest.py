"""In a tenant's process: loads its chain, and runs it on the ring."""

import io
import json
import os
import sys
from collections.abc import Callable
from typing import Any

from middleclick._engine import Engine, Limits, Share, allocated
from middleclick._errors import ChainError, MiddleClickError
from middleclick._loader import load_chain
from middleclick._native import ffi, lib
from middleclick._tenants import messages
from middleclick._vnf import Access

Orders = dict[str, Any]


class Guest:
    """Borrows the descriptors of the ring's memory and its bell."""

    def __init__(self, memory: int, bell: int) -> None:
        given = ffi.new("mc_slice *")
        self.native = allocated(lib.mc_guest_new(memory, bell, given))
        self.orders: Orders = json.loads(ffi.buffer(given.data, given.len)[:])

    def say(self, kind: str, content: object) -> None:
        lib.mc_guest_say(self.native, text := messages.write(kind, content), len(text))

    def build(self, share: Share) -> Engine:
        orders, grant = self.orders, Access[self.orders["access"]]
        if share.plan.tenants is not None:
            raise ChainError("a tenant cannot have tenants")
        for place in share.plan.placements:
            if place.access > grant:
                raise ChainError(
                    f"{type(place.vnf).__name__} has Access.{place.access.name}, and the tenant is"
                    f" granted Access.{grant.name}"
                )
        return Engine(
            share,
            live=orders["live"],
            offload=orders["offload"],
            mtu=orders["mtu"],
            events=(lambda event: self.say(messages.EVENT, event)) if orders["events"] else None,
            limits=Limits(**orders["limits"]),
            place="tenant",
        )

    def serve(self, engine: Engine) -> None:
        lib.mc_guest_begin(self.native, engine.native, self.orders["lockstep"])
        engine.call(lib.mc_guest_run, self.native)


class _Log(io.TextIOBase):
    """What the tenant prints goes to the master's log."""

    def __init__(self, guest: Guest) -> None:
        self._guest, self._waiting = guest, ""

    def write(self, text: str) -> int:
        self._waiting += text
        if text.endswith("\n") or len(self._waiting) > messages.TEXT_LIMIT:
            said, self._waiting = self._waiting, ""
            self._guest.say(messages.LOG, said.rstrip("\n")[: messages.TEXT_LIMIT])
        return len(text)


def live_alone(memory: int, bell: int, confine: Callable[[Orders], None]) -> None:
    """All that a tenant's process does."""
    guest = Guest(memory, bell)
    os.close(memory)
    sys.stdout = sys.stderr = _Log(guest)
    try:
        confine(guest.orders)
        chain = load_chain(guest.orders["chain_file"])
        guest.serve(guest.build(Share.plan_for(chain, 1, live=guest.orders["live"])))
    except BaseException as error:
        kind = "" if isinstance(error, MiddleClickError) else f"{type(error).__name__}: "
        guest.say(messages.REFUSAL, f"{kind}{error}"[: messages.TEXT_LIMIT])
