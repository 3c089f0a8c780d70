"""One process of a tenant, as the master sees it."""

import contextlib
import fcntl
import json
import os
import time
from typing import Any

from middleclick._board import counter_names
from middleclick._engine import allocated
from middleclick._errors import MiddleClickError
from middleclick._native import ffi, lib
from middleclick._tenants.nursery import nursery
from middleclick._tenants.tenant import Tenant

_SEALS = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SEAL
"""A ring that shrank would kill the master as it read."""


class Process:
    def __init__(self, seat: Any, number: int, tenant: Tenant, orders: dict[str, Any]) -> None:
        self.number, self.tenant, self.started = number, tenant, time.monotonic()
        self.last_words = ""
        self.has_started = False
        self._nursery = nursery()
        text = json.dumps(tenant._arguments() | orders).encode()
        try:
            with contextlib.ExitStack() as theirs, contextlib.ExitStack() as undo:
                memory = os.memfd_create("ring", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
                theirs.callback(os.close, memory)
                os.ftruncate(memory, lib.MC_TENANT_MEMORY)
                fcntl.fcntl(memory, fcntl.F_ADD_SEALS, _SEALS)
                self._bell, rope = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
                theirs.callback(os.close, rope)
                undo.callback(os.close, self._bell)
                # Pipes count against the user by their size, however little is in them.
                fcntl.fcntl(rope, fcntl.F_SETPIPE_SZ, 1)
                self.native = allocated(
                    lib.mc_member_new(seat, number, memory, self._bell, text, len(text))
                )
                undo.callback(lib.mc_member_free, self.native)
                self.pid = self._nursery.start(memory, rope, tenant._cpu)
                undo.pop_all()
        except OSError as error:
            raise MiddleClickError(f"cannot make its ring: {error.strerror}") from None

    @property
    def status(self) -> Any:
        return lib.mc_member_status_of(self.native)

    def reported(self) -> dict[str, int]:
        values = ffi.new("uint64_t[]", len(counter_names()))
        lib.mc_member_reported(self.native, values)
        return dict(zip(counter_names(), values, strict=True))

    def close(self) -> str | None:
        """Ends it. Returns what went wrong with it, if anything did."""
        fault = self.status.fault
        reason = ffi.string(fault).decode() if fault else None
        lib.mc_member_free(self.native)
        os.close(self._bell)
        fate = self._nursery.end(self.pid, wait=reason == "")
        if reason is None:
            return None
        if self.last_words:
            return f"{'stopped' if self.has_started else 'did not load'}: {self.last_words}"
        return f"{reason or fate}{'' if self.has_started else ' as it loaded'}"
