"""A plan, loaded into the native engine."""

import os
import struct
import time
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

from middleclick import _glue
from middleclick._board import ENGINE, counter_names
from middleclick._chain import Chain
from middleclick._errors import MiddleClickError, UsageError
from middleclick._events import Event
from middleclick._faults import logger
from middleclick._host import Edit, Host
from middleclick._native import ffi, lib
from middleclick._native_plan import add_stage, plan_config
from middleclick._plan import Plan, compile_chain
from middleclick._record import Value
from middleclick._vnf import running

if TYPE_CHECKING:
    from middleclick._offload.classes import Classes
    from middleclick._plan.split import Split
    from middleclick._tenants.tenancy import Tenancy


class Limits(Value):
    """Bounds on the engine's memory. docs/limits.md says what happens at each."""

    flows: int = 1_000_000
    stream_buffer: int = 4 << 20
    """Bytes per TCP direction, for waiting input and for unacknowledged output each."""
    total_buffer: int = 1 << 30
    http_head: int = 256 << 10
    """Bytes in an HTTP head, or in a trailer."""
    decoded_size: int = 16 << 30
    """Bytes that a coded HTTP body may decode to."""
    decoded_ratio: int = 1000
    """How many times its coded size that may be, once it is past 32 MiB."""

    def __init__(self, **limits: int) -> None:
        super().__init__(**limits)
        bounds = {"flows": (1, 1 << 30), "stream_buffer": (32 << 10, 1 << 29)}
        for name in self._names:
            least, most = bounds.get(name, (1, 1 << 50))
            if not isinstance(value := getattr(self, name), int) or not least <= value <= most:
                raise UsageError(f"the limit {name} must be from {least} to {most}, not {value!r}")


class Summary(Value):
    """What a replay or a run did."""

    counters: Mapping[str, int]
    """By the names in docs/command.md."""
    seconds: float
    warnings: tuple[str, ...] = ()
    tenants: tuple[Mapping[str, Any], ...] = ()
    """Of a replay, as `Control.tenants` gives them."""


class Share(Value):
    """A compiled chain, and one worker's part of its traffic."""

    plan: Plan
    split: "Split | None" = None
    workers: int = 1
    own: int = 0
    classes: "Classes | None" = None
    """Behind a switch that classifies."""

    @classmethod
    def plan_for(cls, chain: Chain, workers: int, *, live: bool) -> "Share":
        if not isinstance(workers, int) or not 1 <= workers <= lib.MC_MAX_WORKERS:
            raise UsageError(f"workers must be from 1 to {lib.MC_MAX_WORKERS}, not {workers!r}")
        plan = compile_chain(chain, live=live)
        for removed in plan.removed:
            logger().warning("%s, and is left out", removed)
        if workers == 1:
            return cls(plan)
        from middleclick._plan.split import choose_split

        return cls(plan, choose_split(plan, live=live), workers)

    def of(self, number: int) -> "Share":
        return Share(self.plan, self.split, self.workers, number, self.classes)

    def native(self) -> dict[str, Any]:
        """Its `mc_split`."""
        return self.split.native(self.workers, self.own) if self.split else {"workers": 1}

    def part(self, total: int) -> int:
        return -(-total // self.workers)


class Engine:
    """A context manager. Make every native call that can reach a VNF through `call`."""

    def __init__(
        self,
        chain: Chain | Share,
        *,
        live: bool,
        offload: bool = False,
        mtu: int = 1500,
        events: Callable[[Event], object] | None = None,
        inside: Iterable[str] = (),
        limits: Limits | None = None,
        board: Any = None,
        names: list[str] | None = None,
        edits: Callable[[Edit], object] | None = None,
        place: Literal["alone", "wire", "tenant"] = "alone",
    ) -> None:
        self._tenancy: Tenancy | None = None
        """Its own. On a wire, the tenants outlast an engine."""
        share = chain if isinstance(chain, Share) else Share.plan_for(chain, 1, live=live)
        self.plan, self.classes = (plan := share.plan), share.classes
        self.board, self.names = board or ffi.new("mc_board *"), names or [ENGINE]
        self.host = Host(plan, events, self.names, edits)
        self._started = time.monotonic()
        limits = limits or Limits()
        networks = ffi.new("mc_network_prefix[]", [_prefix(network) for network in inside])
        classes = ffi.new("mc_class[]", share.classes.native() if share.classes else [])
        config, _arrays = plan_config(plan)
        config |= {
            "host": ffi.cast("mc_host *", _glue.HOST)[0],
            "wants_events": events is not None,
            "wants_edits": edits is not None,
            "board": self.board,
            "mtu": mtu,
            "split": share.native(),
            "max_flows": share.part(limits.flows),
            "stream_buffer": limits.stream_buffer,
            "total_buffer": share.part(limits.total_buffer),
            "http_head": limits.http_head,
            "decoded_size": limits.decoded_size,
            "decoded_ratio": limits.decoded_ratio,
            "live": live,
            "guest": place == "tenant",
            "offload": offload,
            "inside": networks,
            "inside_count": len(networks),
            "classes": classes,
            "class_count": len(classes),
            "fingerprint": share.classes.fingerprint if share.classes else 0,
            "seed": struct.unpack("8Q", os.urandom(64)),
        }
        self.native = self.host.engine = allocated(
            lib.mc_engine_new(ffi.new("mc_config *", config))
        )
        try:
            for stage in plan.stages:
                allocated(add_stage(self.native, plan, stage, self.host))
            if place == "alone" and plan.tenants is not None:
                self._seat_tenants(live, mtu, limits, events)
        except BaseException:
            self.__exit__()
            raise

    def _seat_tenants(
        self, live: bool, mtu: int, limits: Limits, events: Callable[[Event], object] | None
    ) -> None:
        from middleclick._tenants.nursery import nursery
        from middleclick._tenants.tenancy import Conditions, Tenancy

        roster = self.plan.tenants or {}
        nursery().check(roster.values())
        conditions = Conditions(lockstep=True, live=live, offload=False, mtu=mtu, limits=limits)
        self._tenancy = Tenancy(conditions, events, lambda: lib.mc_engine_now(self.native) / 1e9)
        lib.mc_tenancy_serve(self._tenancy.native, self.native)
        self._tenancy.follow(roster)
        self._tenancy.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # Sessions that an error has left open are dropped without their VNFs' `on_close`.
        self.host.abort(GeneratorExit())
        self._inside(lib.mc_engine_free, self.native)
        if self._tenancy:
            self._tenancy.close()

    def _inside(self, function: Callable[..., Any], *arguments: object) -> Any:
        outer, running.host = running.host, self.host
        try:
            return function(*arguments)
        finally:
            running.host = outer

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        result = self._inside(function, *arguments)
        if self.host.fatal is not None:
            raise self.host.fatal
        if self._tenancy:
            self._tenancy.tend()
        return result

    @property
    def first_fault(self) -> Exception | None:
        """The first exception that a VNF raised."""
        tenants = self._tenancy.listener.first_fault if self._tenancy else None
        return self.host.faults.first or tenants

    def counters(self) -> dict[str, int]:
        return {
            name: lib.mc_engine_counter(self.native, at) for at, name in enumerate(counter_names())
        }

    def summary(self, *warnings: str) -> Summary:
        tenants = tuple(self._tenancy.stats()) if self._tenancy else ()
        return Summary(self.counters(), time.monotonic() - self._started, warnings, tenants)


def allocated(result: Any) -> Any:
    if not result:
        raise MiddleClickError("there is not enough memory for the engine; lower the flow limit")
    return result


def _prefix(text: str) -> dict[str, Any]:
    import ipaddress

    try:
        network = ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise UsageError(f"{text!r} is not a network; write it like 192.0.2.0/24") from None
    address = list(network.network_address.packed)
    return {"version": network.version, "prefix": network.prefixlen, "address": address}
