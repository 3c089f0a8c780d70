"""A slow and lossy link between two interfaces: `path.py A B SECONDS LOSS SEED`."""

import collections
import random
import select
import socket
import sys
import time

_ALL_PROTOCOLS, _SOL_PACKET, _IGNORE_OUTGOING = 3, 263, 23


def main(names: list[str], delay: float, loss: float, rng: random.Random) -> None:
    ports = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in names]
    for port, name in zip(ports, names, strict=True):
        port.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
        port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        port.bind((name, _ALL_PROTOCOLS))
    print("ready", flush=True)
    waiting: collections.deque[tuple[float, socket.socket, bytes]] = collections.deque()
    while True:
        while waiting and waiting[0][0] <= time.monotonic():
            _, port, frame = waiting.popleft()
            port.send(frame)
        wait = max(waiting[0][0] - time.monotonic(), 0) if waiting else None
        for port in select.select(ports, [], [], wait)[0]:
            frame = port.recv(65536)
            if rng.random() >= loss:
                waiting.append((time.monotonic() + delay, ports[port is ports[0]], frame))


if __name__ == "__main__":
    main(sys.argv[1:3], float(sys.argv[3]), float(sys.argv[4]), random.Random(sys.argv[5]))
