"""What the VNFs of one engine share: events, the log of their faults, and a way to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

from middleclick import _glue
from middleclick._board import assign_labels
from middleclick._events import Event, make_event
from middleclick._faults import FaultLog
from middleclick._flow import Flow, describe
from middleclick._keys import Level
from middleclick._native import ffi, lib
from middleclick._packet import Batch, Packet
from middleclick._plan import Placement, Plan
from middleclick._session import Session
from middleclick._span import Span
from middleclick._stream import Stream
from middleclick._vnf import VNF, StreamVNF


class Edit(NamedTuple):
    time: float
    vnf: str
    flow: Flow
    from_client: bool
    place: str
    before: bytes
    """This and `after` are some of the bytes around it."""
    old: bytes
    new: bytes
    after: bytes


class Host(_glue.Host):
    """`session` is the one whose VNF is running. `fatal` is what has stopped the engine, to be
    raised once that has returned: an exception cannot pass through C."""

    def __init__(
        self,
        plan: Plan,
        events: Callable[[Event], object] | None,
        names: list[str],
        edits: Callable[[Edit], object] | None,
    ) -> None:
        self.engine: Any = None
        self._names, self.labels = names, assign_labels(plan, names)
        """The labels are by the id of each VNF."""
        self.edits = edits
        self.faults = FaultLog()
        self._events = events
        self._plan = plan
        self.levels: dict[_glue.Binding, Level | None] = {}

    def bind(self, place: Placement) -> Any:
        """The pointer by which the engine names a VNF. It is valid as long as the host lives."""
        vnf: Any = place.vnf
        wants_close = getattr(vnf.on_close, "__func__", None) is not VNF.on_close
        rest = vnf.State, vnf.State._size, place.access, wants_close, self.labels[id(vnf)]

        def bind(process: object, outer: Any, inner: Any = Span) -> Any:
            binding = _glue.Binding(self, vnf, process, Session, outer or Stream, inner, *rest)
            self.levels[binding] = self._plan.levels[place.level]
            return ffi.cast("void *", id(binding))

        if isinstance(vnf, StreamVNF):
            return bind(*vnf.context._carry(vnf.process, bind, place.access))
        return bind(getattr(vnf, "process", None), Batch, Packet)

    def emit(self, vnf: str, name: str, fields: dict[str, object], error: bool = False) -> None:
        lib.mc_engine_count_event(
            self.engine, self.session.binding.label if self.session else 0, error
        )
        if self._events is not None:
            self._write(vnf, name, self.session.flow() if self.session else None, fields)

    def emit_native(self, binding: _glue.Binding, flow: int, name: bytes, fields: Event) -> None:
        described = describe(flow, self.levels[binding]) if flow else None
        self._write(type(binding.vnf).__name__, name.decode("latin-1"), described, fields)

    def _write(self, vnf: str, name: str, flow: Flow | None, fields: Event) -> None:
        assert self._events is not None
        event = make_event(lib.mc_engine_now(self.engine), vnf, name, flow, fields)
        try:
            self._events(event)
        except Exception as error:  # not the VNF's fault
            self.abort(error)

    def edited(
        self,
        stream: Stream,
        offset: int,
        before: bytes,
        old: bytes,
        after: bytes,
        new: tuple[bytes | None, ...],
    ) -> None:
        made = b"".join(part or b"" for part in new)
        self.note_edit(
            stream._session, stream.from_client, f"at byte {offset:,}", before, old, made, after
        )

    def note_edit(self, session: Session, from_client: bool, place: str, *parts: bytes) -> None:
        assert self.edits
        time, vnf = lib.mc_engine_now(self.engine) / 1e9, self._names[session.binding.label]
        self.edits(Edit(time, vnf, session.flow(), from_client, place, *parts))

    def report(self, session: Session, error: Exception, reset: bool) -> None:
        name = type(session.binding.vnf).__name__
        self.faults.add(name, session.flow(), error, reset)
        self.emit(name, "vnf_error", {"error": f"{type(error).__name__}: {error}"}, error=True)

    def abort(self, error: BaseException) -> None:
        if self.fatal is None:
            self.fatal = error
        lib.mc_engine_stop(self.engine)
