"""Scratchpads, the life of a session, and VNFs that raise."""

import gc
import weakref
from typing import Annotated

import pytest

import middleclick as mc
from middleclick import Access, Chain, ChainError, ExpiredError, Limits, Scratchpad
from middleclick.contexts import IP, TCP
from middleclick.testing import client, converse, server
from middleclick.testing._frames import Endpoint
from middleclick.vnfs import Replace
from support.script import SERVER, Script, to_client, to_server
from support.vnfs import recorder, vnf


class Everything(Scratchpad):
    a: mc.u8
    b: mc.u64
    c: bool
    d: mc.fixed_bytes(3)
    e: mc.u16
    f: mc.i32
    g: mc.f64
    h: object
    i: "mc.u32"
    j: mc.i64
    k: Annotated[bytes, 1]


ZEROS = [0, 0, False, b"\0\0\0", 0, 0, 0.0, None, 0, 0, b"\0"]
EXTREMES = [255, 2**64 - 1, True, b"xyz", 65535, -(2**31), -1.5, [1], 2**32 - 1, -(2**63), b"k"]


def values(state):
    return [getattr(state, name) for name in "abcdefghijk"]


def from_port(tcp, port):
    tcp.ends = Endpoint.of(1, "192.0.2.1", port), SERVER
    return tcp


def test_each_vnf_has_its_own_zeroed_scratchpad_for_each_session():
    first, last = [], []

    async def process(self, stream):
        first.append(values(stream.state))
        for name, value in zip("abcdefghijk", EXTREMES, strict=True):
            setattr(stream.state, name, value)

    def probe():
        return vnf(
            process,
            State=Everything,
            context=TCP(side="client"),
            on_close=lambda self, flow: last.append(flow.state),
        )

    with Script(probe(), probe(), live=False) as tcp:
        for port in 1001, 1002:  # the second reuses the first one's flow control block
            from_port(tcp, port).handshake().client(1, 1, b"x")
            tcp.finish()
    assert first == [ZEROS] * 4
    assert [values(state) for state in last] == [EXTREMES] * 4


def test_both_directions_share_the_scratchpad():
    async def process(self, stream):
        async for span in stream:
            stream.state.b += len(span)

    probe = vnf(process, State=Everything, on_close=lambda self, f: self.emit("end", n=f.state.b))
    assert [event["n"] for event in converse(probe, client(b"ab"), server(b"cde")).events] == [5]


@pytest.mark.parametrize(
    ("name", "value"),
    [("a", 256), ("a", -1), ("b", 2**64), ("d", b"long"), ("d", "str"), ("f", 2**31), ("e", 1.5)],
)
def test_a_value_that_does_not_fit_is_refused_and_changes_nothing(name, value):
    state = Everything()
    with pytest.raises(ValueError, match=f"does not fit the field {name}"):
        setattr(state, name, value)
    assert values(state) == ZEROS


def test_wrong_fields_are_errors():
    with pytest.raises(AttributeError):
        Everything().misspelt = 1
    with pytest.raises(ChainError, match="cannot be int; use u8"):
        type("State", (Scratchpad,), {"__annotations__": {"n": int}})
    with pytest.raises(ChainError, match="start at zero"):
        type("State", (Scratchpad,), {"__annotations__": {"n": mc.u8}, "n": 1})


def test_an_object_field_is_released_with_its_session():
    class Thing:
        pass

    alive = weakref.WeakSet()

    async def process(self, stream):
        stream.state.h = Thing()
        alive.add(stream.state.h)

    with Script(vnf(process, State=Everything), live=False) as tcp:
        tcp.handshake().client(1, 1, b"x")
        assert len(alive) == 1
        tcp.finish()
        assert len(alive) == 0


def test_no_python_object_outlives_its_session():
    def count():
        gc.collect()
        return len(gc.get_objects())

    async def process(self, stream):
        stream.state.h = stream, stream.flow
        async for match in stream.find(b"a"):
            match.insert_after(b"b")
            match.insert_after(b"c")

    with Script(vnf(process, State=Everything), live=False) as tcp:
        for port in range(1, 400):
            from_port(tcp, port).handshake().client(1, 1, b"aa")
            tcp.finish()
            if port == 50:
                before = count()
        assert count() - before < 50


def test_a_stream_kept_past_its_session_cannot_reach_it():
    kept = []

    async def process(self, stream):
        kept.append(stream)

    converse(vnf(process), client(b"a"))
    for use in lambda s: s.state, lambda s: s.flow, lambda s: s.close():
        with pytest.raises(ExpiredError):
            use(kept[0])


ENDINGS = {
    "fin": lambda t: (t.client(2, 1, flags="F"), t.server(1, 3, flags="F"), t.client(3, 2)),
    "reset": lambda t: (t.client(2, 1, flags="R"), t.wait(61)),
    "idle": lambda t: t.wait(7441),
    "stop": lambda t: t.finish(),
}


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("access", [Access.READ, Access.RESIZE])
@pytest.mark.parametrize("ending", ENDINGS)
def test_on_close_runs_exactly_once(ending, access, live):
    closed = []

    async def process(self, stream):
        async for _ in stream:
            pass

    with Script(
        vnf(process, access, on_close=lambda _, f: closed.append(str(f))), live=live
    ) as tcp:
        tcp.handshake().client(1, 1, b"x")
        tcp.server(1, 2)
        assert closed == []
        ENDINGS[ending](tcp)
        assert closed == ["tcp 192.0.2.1:49152 > 192.0.2.2:80"]
        tcp.wait(10**5)
        assert (len(closed), tcp.counters["flows_open"]) == (1, 0)


def test_no_python_runs_for_packets_that_no_vnf_needs():
    with Script(Replace(b"cat", b"tiger").on(TCP("dst port 80")), live=False) as tcp:
        tcp.handshake()
        assert tcp.counters["python_calls"] == 0
        for n in range(100):
            tcp.client(1 + 3 * n, 1, b"dog")
        assert tcp.counters["python_calls"] == 1
        tcp.ends = SERVER, Endpoint.of(1, "192.0.2.1", 8080)  # from port 80, not to it
        assert tcp.handshake().server(1, 1, b"cat") == [to_client(1, 1, b"cat")]
        assert tcp.counters["python_calls"] == 1


def test_at_the_flow_limit_new_flows_stop_at_an_editor_and_pass_a_reader():
    for probe, passed in (Replace(b"cat", b"tiger"), 0), (recorder()[0], 1):
        with Script(probe, live=True, limits=Limits(flows=1)) as tcp:
            tcp.handshake()
            assert len(from_port(tcp, 2).client(0, None, flags="S")) == passed
            assert len(from_port(tcp, 49152).client(1, 1, b"cat")) == 1
            assert tcp.counters["flows_refused"] == 1


@pytest.mark.parametrize("access", list(Access))
def test_a_vnf_that_raises_costs_its_own_flow_at_most_and_is_logged_once(access, caplog):
    async def process(self, stream):
        async for span in stream:
            if bytes(span).startswith(b"bad"):
                raise ValueError(bytes(span).decode())

    with Script(vnf(process, access), live=False) as tcp:
        for port in 1, 2:
            out = from_port(tcp, port).handshake().client(1, 1, b"bad\x1b[2J")
            assert [(s.data, s.flags) for s in out] == (
                [(b"bad\x1b[2J", "")] if access == Access.READ else [(b"", "R")] * 2
            )
        assert from_port(tcp, 3).handshake().client(1, 1, b"good") == [to_server(1, 1, b"good")]
        assert tcp.counters["vnf_errors"] == 2
    (message,) = caplog.messages
    assert "Probe failed on tcp 192.0.2.1:1 > 192.0.2.2:80" in message
    assert f'File "{__file__}"' in message
    assert message.endswith(r"ValueError: bad\x1b[2J")


def test_ctrl_c_in_a_vnf_stops_the_engine():
    async def process(self, stream):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        converse(vnf(process), client(b"a"))


def test_stream_stages_can_be_apart():
    chain = Chain(Replace(b"a", b"bb"), Replace(b"b", b"c").on(IP()), Replace(b"cc", b"d"))
    outcome = converse(chain, client(b"xa", b"y"), server(b"cc a b"))
    assert (outcome.to_server, outcome.to_client) == (b"xdy", b"d bb c")
