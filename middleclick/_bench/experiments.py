"""What is compared with what. Ratios are against the first box of each experiment."""

from collections.abc import Callable
from dataclasses import dataclass

from middleclick._bench import boxes, frames, load
from middleclick._bench.boxes import BACK, BRIDGE, FRONT, Box, ours


@dataclass(frozen=True)
class Experiment:
    boxes: tuple[Box, ...]
    sizes: tuple[int, ...] = (8 << 10, 1 << 20)
    connections: int = 128
    measure: Callable[[Box, int, int, int], load.Run] = load.measure


_CLOSED_PORTS = range(1, 60, 3)
_FIREWALL = f"Firewall({[f'drop tcp dst port {port}' for port in _CLOSED_PORTS]})"
_NAT = f'NAT("{BACK}/24")'
_GROWING = {
    "NAT": _NAT,
    "+ FlowCounter": "FlowCounter()",
    "+ Firewall": _FIREWALL,
    "+ PayloadChecksum": "PayloadChecksum()",
    "+ IPS": 'IPS(["MALWARE"])',
    "+ Redact": "Redact()",
}
_PARTS = list(_GROWING.values())

EXPERIMENTS = {
    "rewrite": Experiment((ours("Redact()"), boxes.SUB_FILTER, boxes.MITMPROXY, BRIDGE)),
    "firewall": Experiment((ours(_FIREWALL), boxes.nftables_firewall(_CLOSED_PORTS))),
    "nat": Experiment((ours(_NAT), boxes.NFTABLES_NAT)),
    "balancer": Experiment(
        (ours(f'LoadBalancer("{FRONT}", ["192.0.2.2"], source="{BACK}")'), boxes.HAPROXY)
    ),
    "chain": Experiment(
        tuple(ours(", ".join(_PARTS[n::-1]), name) for n, name in enumerate(_GROWING)), (8 << 10,)
    ),
    "latency": Experiment(
        (
            ours(""),
            ours("Redact()", "+ Redact"),
            ours("", "--busy-poll 100", "--busy-poll=100"),
            BRIDGE,
        ),
        (64,),
        connections=1,
    ),
    "frames": Experiment(
        (ours("", "AF_XDP", "--io=xdp"), ours("", "AF_PACKET")), (60,), measure=frames.measure
    ),
}
