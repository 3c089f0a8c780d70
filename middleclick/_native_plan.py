"""Spells a plan out in the structures of native/middleclick.h."""

from typing import Any

from middleclick import _glue
from middleclick._errors import ChainError
from middleclick._filter import native_rules
from middleclick._host import Host
from middleclick._native import ffi, lib
from middleclick._packet_vnf import NativeVNF
from middleclick._plan import Placement, Plan, Stage
from middleclick._vnf import VNF, Access

_FOR_EVER = 1e8
_IPV6_EXTENSIONS = (0, 43, 60)
_SKIPS = {None: 0, "client": lib.MC_SKIP_SERVER, "server": lib.MC_SKIP_CLIENT}


def plan_config(plan: Plan) -> tuple[dict[str, Any], object]:
    """The plan's part of an `mc_config`, and the arrays to keep alive while that is in use."""
    rules, arrays = native_rules([[(t.filter, t.bit) for t in group] for group in plan.groups])
    levels = []
    for level, size in zip(plan.levels, plan.sizes, strict=True):
        parts = [native for part in (level.stored if level else ()) for native in part.native()]
        levels.append({"scratchpad_size": size, "parts": parts, "part_count": len(parts)})
    macs = [p.vnf._mac for p in plan.placements if isinstance(p.vnf, NativeVNF) and p.vnf._mac]
    askers = [p.vnf for p in plan.placements if isinstance(p.vnf, NativeVNF) and p.vnf._asks]
    config = {
        "rules": rules,
        "packet_tests": plan.packet_tests,
        "flow_tests": plan.flow_tests,
        "connection_test": plan.connection_test,
        "levels": levels,
        "level_count": len(levels),
        "reassembly": reassembly(plan),
        "edits": plan.access > Access.READ,
        "mac": list(min(macs, default=b"\x02MC\0\0\0")),
        "neighbour_kind": _kind(askers[0]) if askers else 0,
    }
    return config, arrays


def reassembly(plan: Plan) -> list[list[int]]:
    """A later fragment shows only its protocol, so that is all that the choice can rest on."""
    table = [[lib.MC_REASSEMBLE_NOT] * 256 for _ in "46"]
    for traffic, access in {
        (p.traffic, p.access) for p in plan.placements if p.vnf._needs_datagrams()
    }:
        need = lib.MC_REASSEMBLE_HELD if access > Access.READ else lib.MC_REASSEMBLE_COPY
        for row, family in zip(table, ("ip", "ip6"), strict=True):
            protocols = traffic.protocols_of(family)
            for protocol in (*protocols, *_IPV6_EXTENSIONS * (family == "ip6" and bool(protocols))):
                row[protocol] = max(row[protocol], need)
    return table


def add_stage(engine: Any, plan: Plan, stage: Stage, host: Host) -> bool:
    """False without memory."""
    place = ffi.new("mc_place *", _place(plan, stage) | _identity(stage, host))
    if stage.layer:
        vnfs = [_stream_vnf(placement, host) for placement in stage.placements]
        return bool(getattr(lib, f"mc_engine_add_{stage.layer}")(engine, place, vnfs, len(vnfs)))
    (placement,) = stage.placements
    if placement.vnf._roster() is not None:
        place.whole = True
        return bool(lib.mc_engine_add_tenants(engine, place))
    fields, _options = _packet_vnf(plan, stage, host)
    if not lib.mc_engine_add_vnf(engine, place, ffi.new("mc_packet_vnf *", fields)):
        raise ChainError(f"{type(placement.vnf).__name__} refused its options, or found no memory")
    return True


def _place(plan: Plan, stage: Stage) -> dict[str, Any]:
    first = stage.placements[0]
    wanted, needed = stage.selection
    return {
        "all": needed,
        "any": wanted,
        "match": first.match,
        "enclosing": sum(way.fork.bits for way in stage.path)
        | (first.bit if first.translates else 0),
        "sharing": sum(way.fork.bits for way in stage.path if way.fork.shares),
        "rivals": sum(1 << s.index for s in plan.stages if s is stage or s.excludes(stage)),
        "slot": stage.slot if stage.layer else first.offset,
        "level": first.level,
        "whole": first.vnf._needs_datagrams(),
        "splices": stage.layer == "tcp" and any(p.access > Access.READ for p in stage.placements),
        "drops": stage.drops,
    }


def _identity(stage: Stage, host: Host) -> dict[str, Any]:
    vnf = stage.placements[0].vnf
    overhears = isinstance(vnf, NativeVNF) and not vnf._has_sessions()
    return {"label": host.labels[id(vnf)], "kind": _kind(vnf) if overhears else 0}


def _kind(vnf: VNF) -> int:
    """The same in every process, whatever it has loaded."""
    return int.from_bytes(getattr(vnf, "symbol", "").encode()) % 4294967291 + 1


def _nanoseconds(seconds: float) -> int:
    return max(int(seconds * 1e9), 1)


def _stream_vnf(place: Placement, host: Host) -> dict[str, Any]:
    vnf: Any = place.vnf
    timeouts = vnf._timeouts()
    base = vnf.context._base
    tcp = base._layer == "tcp"
    # A context in Python reframes whatever it holds, and half a frame is of no use to anyone.
    framed = base is not vnf.context
    return {
        "binding": host.bind(place),
        "label": host.labels[id(vnf)],
        "test": place.bit,
        "access": Access.RESIZE if framed and place.access else place.access,
        "layer": base._inner_layer or ffi.NULL,
        "heads_only": base._heads_only,
        "from_client": base.side != "server",
        "from_server": base.side != "client",
        "offset": place.offset,
        "scratchpad_size": vnf.State._size,
        "hold_limit": max(int(vnf.hold_limit), 1),
        "hold_timeout": _nanoseconds(
            _FOR_EVER if framed else vnf.hold_timeout or base._hold_timeout
        ),
        "close_at_limit": vnf.on_hold_limit == "close",
        "timeout": _nanoseconds(timeouts.established if tcp else timeouts.other),
    }


def _packet_vnf(plan: Plan, stage: Stage, host: Host) -> tuple[dict[str, Any], object]:
    (place,) = stage.placements
    vnf, binding = place.vnf, host.bind(place)
    translates = place.translates
    same_as = -1
    if isinstance(vnf, NativeVNF):
        vnf_class, given = vnf._class().pointer, bytes(vnf.options())
        options = ffi.from_buffer("uint8_t[]", given)
        earlier = plan.stages[: stage.index]
        same_as = next((s.index for s in earlier if s.placements[0].vnf is vnf), -1)
    else:  # an mc_py_options
        vnf_class = ffi.cast("mc_vnf_class *", _glue.PACKET_CLASS)
        pointers = ffi.new(
            "void *[]", [binding, ffi.cast("void *", ffi.addressof(lib, "mc_call_flow"))]
        )
        options = ffi.from_buffer("uint8_t[]", ffi.buffer(pointers)[:])
    errors = 0 if vnf.context._per_packet else lib.MC_SKIP_RELATED
    fields = {
        "binding": binding,
        "vnf_class": vnf_class,
        "options": options,
        "options_len": len(options),
        "same_as": same_as,
        "state_size": place.size - (lib.MC_LINK_SLOT if translates else 0),
        "access": place.access,
        "has_sessions": vnf._has_sessions(),
        "translates": translates,
        "hosted": not isinstance(vnf, NativeVNF),
        "skips": _SKIPS[vnf.context.side] | errors,
        "timeouts": [_nanoseconds(seconds) for seconds in vnf._timeouts()],
    }
    return fields, options
