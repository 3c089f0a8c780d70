"""One worker's wire, and the engines on it: the current chain's, and those from before reloads."""

import contextlib
import os
import struct
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

from middleclick._board import ENGINE, vnfs_by_name
from middleclick._engine import Engine, Limits, Share, allocated
from middleclick._events import Event
from middleclick._flow import describe
from middleclick._native import ffi, lib
from middleclick._offload.watch import SwitchWatch
from middleclick._ports import Ports
from middleclick._vnf import running

if TYPE_CHECKING:
    from middleclick._tenants.tenancy import Tenancy
    from middleclick._tenants.tenant import Tenant

_FAREWELL_SECONDS = 3


class Forwarder:
    """A context manager. `config` has those fields of `mc_wire_config` that are not the default."""

    def __init__(
        self,
        share: Share,
        ports: Ports,
        board: Any,
        limits: Limits,
        events: Callable[[Event], object] | None,
        config: dict[str, Any],
    ) -> None:
        self.engines: list[Engine] = []
        self.tenancy: Tenancy | None = None
        """From the first chain with tenants on."""
        self._own, self._ports, self._board = share.own, ports, board
        self._limits, self._events = limits, events
        self._error = ffi.new("mc_error *")
        first_tag, last_tag = share.classes.tags if share.classes else (0, 0)
        speaks = first_tag and not share.own and not config.get("stands_in")
        self._watch = SwitchWatch(events) if speaks else None
        config = {
            "first_tag": first_tag,
            "last_tag": last_tag,
            "split": share.native(),
            "board": board,
            "seed": struct.unpack("8Q", os.urandom(64)),
            "max_flows": share.part(limits.flows),
            "max_graves": 2 * limits.flows,
            "monitor": ports.is_monitor,
            **dict.fromkeys(("inbox", "wake", "journal"), -1),
            **config,
        }
        self.native = allocated(
            lib.mc_wire_new(ports.native[share.own], ffi.new("mc_wire_config *", config))
        )

    def __enter__(self) -> Self:
        return self

    def build(self, share: Share, names: list[str] | None = None) -> Engine:
        """Another thread may do this."""
        if (roster := share.plan.tenants) is not None:
            from middleclick._tenants.nursery import nursery

            nursery().check(roster.values())
        return Engine(
            share.of(self._own),
            live=not self._ports.is_monitor,
            offload=self._ports.offload,
            mtu=self._ports.mtu,
            events=self._events,
            limits=self._limits,
            board=self._board,
            names=names or [ENGINE],
            place="wire",
        )

    def adopt(self, engine: Engine) -> None:
        if len(self.engines) == lib.MC_MAX_GENERATIONS:
            self._retire(self.engines[0])
        self.engines.append(engine)
        lib.mc_wire_add(self.native, engine.native)
        if engine.plan.tenants is not None:
            self.tenancy = self.tenancy or self._new_tenancy()
            lib.mc_tenancy_serve(self.tenancy.native, engine.native)

    def _new_tenancy(self) -> "Tenancy":
        from middleclick._tenants.tenancy import Conditions, Tenancy

        ports = self._ports
        conditions = Conditions(False, not ports.is_monitor, ports.offload, ports.mtu, self._limits)
        tenancy = Tenancy(conditions, self._events, time.time)
        lib.mc_wire_host(self.native, tenancy.native)
        return tenancy

    def begin(self, engine: Engine, tenants: "Mapping[str, Tenant]") -> None:
        """Adopts the first engine, and waits for its tenants."""
        self.adopt(engine)
        if self.tenancy:
            self.tenancy.follow(tenants)
            self.tenancy.wait(lambda: lib.mc_wire_publish(self.native, 0))

    def emit(self, vnf: str, name: str, fields: dict[str, object]) -> None:
        """For `VNF.emit`, which does not know its engine."""
        current = lib.mc_wire_current(self.native)
        next(e for e in self.engines if e.native == current).host.emit(vnf, name, fields)

    def _call(self, function: Callable[..., Any], *arguments: object) -> Any:
        outer, running.host = running.host, self
        try:
            return function(self.native, *arguments)
        finally:
            running.host = outer

    def _retire(self, engine: Engine, *, for_good: bool = False) -> None:
        with engine:
            self._call(lib.mc_wire_retire, engine.native, for_good)
            self.engines.remove(engine)

    def step(self, events_lost: int = 0) -> None:
        """Forwards for a fraction of a second."""
        result = self._call(lib.mc_wire_step, self._error)
        for engine in self.engines:
            if engine.host.fatal is not None:
                raise engine.host.fatal
        if result == lib.MC_STEP_FAILED:
            raise self._ports.failure(self._error)
        for engine in self.engines[:-1]:
            if lib.mc_engine_is_spent(engine.native):
                self._retire(engine)
        if self.tenancy:
            self.tenancy.tend()
        if self._watch and (classes := self.engines[-1].classes):
            self._watch.look(lib.mc_wire_news(self.native), classes.fingerprint)
        lib.mc_wire_publish(self.native, events_lost)

    def drain(self) -> None:
        """From now on it takes no new connection that it would edit."""
        for engine in self.engines:
            lib.mc_engine_drain_connections(engine.native)
        if self.tenancy:
            lib.mc_tenancy_drain(self.tenancy.native)

    def flows(self, limit: int) -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = []
        states = ffi.new("mc_flow_state[]", limit)
        for age, engine in enumerate(reversed(self.engines)):
            names = {id(vnf): name for name, vnf in vnfs_by_name(engine.plan).items()}
            for state in states[0 : lib.mc_engine_flows(engine.native, states, limit - len(found))]:
                flow = describe(state.flow, None)
                stages = [s for s in engine.plan.stages if state.stages >> s.index & 1]
                phase = (
                    "closed"
                    if state.closed
                    else "open"
                    if state.established or flow.protocol != "tcp"
                    else "opening"
                )
                found.append(
                    {
                        "flow": str(flow),
                        "state": phase,
                        "idle": round(state.idle / 1e9, 3),
                        "vnfs": [
                            names[id(p.vnf)]
                            for s in stages
                            for p in s.placements
                            if not s.layer or p.bit & state.tests or p.per_packet
                        ],
                        "old_chain": age > 0,
                        "worker": self._own,
                    }
                )
        return found

    def _dismiss(self, tenancy: "Tenancy") -> None:
        """The tenants end their sessions, and what they send is forwarded."""
        tenancy.dismiss_all()
        deadline = time.monotonic() + _FAREWELL_SECONDS
        while not tenancy.is_empty and time.monotonic() < deadline:
            if self._call(lib.mc_wire_step, self._error) != lib.MC_STEP_MORE:
                return
            tenancy.tend()

    def __exit__(self, *_: object) -> None:
        """Without the box, the two ends of an edited connection disagree on its numbers."""
        with contextlib.ExitStack() as then:
            then.callback(lib.mc_wire_free, self.native)
            if self.tenancy:
                then.callback(self.tenancy.close)
            then.callback(lib.mc_wire_publish, self.native, 0)
            for engine in reversed(self.engines):
                then.callback(self._retire, engine, for_good=True)
            if self.tenancy:
                self._dismiss(self.tenancy)
