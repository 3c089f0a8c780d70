"""A tenant's tile and grant in the master, which outlast its processes."""

import math
from collections import Counter
from typing import Any

from middleclick._board import GAUGES
from middleclick._engine import Limits, allocated
from middleclick._filter import native_rules
from middleclick._native import ffi, lib
from middleclick._tenants.process import Process
from middleclick._tenants.tenant import PRIORITIES, Tenant

_KINDS = {"own": lib.MC_TILE_OWN, "shared": lib.MC_TILE_SHARED, "default": lib.MC_TILE_DEFAULT}
_SETS = {"own": (lib.MC_TILES_SENDER, lib.MC_TILES_RECEIVER), "shared": (lib.MC_TILES_SHARED,)}
_BYTES_PER_FLOW = 1024
COUNTS = "given", "returned", "kept", "made", "refused", "missed", "lost"


class Seat:
    def __init__(self, tenancy: Any, tenant: Tenant, number: int, limits: Limits) -> None:
        self.tenant = tenant
        self.processes: list[Process] = []
        self.serving: Process | None = None
        self.has_served = False
        self.start_at = math.inf
        self.failures = self.in_a_row = 0
        self._reported: Counter[str] = Counter()
        own = {
            "flows": min(limits.flows, tenant._memory // _BYTES_PER_FLOW),
            "total_buffer": min(limits.total_buffer, tenant._memory // 2),
        }
        self.limits = Limits(**vars(limits) | own)
        terms = {
            "kind": _KINDS[tenant._kind],
            "rank": PRIORITIES - (tenant._priority or 0) << 32 | number,
            "access": tenant.access,
            "fails_open": tenant._fails_open,
            "patience": int(tenant._patience * 1e9),
            "flows": self.limits.flows,
        }
        self.native = allocated(lib.mc_seat_new(tenancy, ffi.new("mc_seat_terms *", terms)))
        for tile_set, test in zip(_SETS.get(tenant._kind, ()), tenant._tests, strict=True):
            rule, _arrays = native_rules([[(test, 0)]])
            allocated(lib.mc_seat_set_tile(self.native, tile_set, ffi.new("mc_rules *", rule)))

    def remove(self, process: Process) -> None:
        self._reported.update({k: v for k, v in process.reported().items() if k not in GAUGES})
        self.processes.remove(process)
        if self.serving is process:
            self.serving = None

    def stats(self) -> dict[str, Any]:
        counts, reported = lib.mc_seat_count(self.native), self._reported.copy()
        for process in self.processes:
            reported.update(process.reported())
        return self.tenant._describe() | {
            "state": "forwarding" if self.serving else "loading" if self.processes else "down",
            "pid": self.serving and self.serving.pid,
            "failures": self.failures,
            "flows": sum(process.status.flows for process in self.processes),
            "frames": {name: getattr(counts, name) for name in COUNTS},
            "reported": dict(+reported),
        }
