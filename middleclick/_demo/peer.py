"""The two ends of the live demo, as a script: `peer.py serve`, or `peer.py fetch ADDRESS`."""

import socket
import sys
import time

REQUEST = b"GET /orders HTTP/1.0\r\n\r\n"
# The word is split between two segments on purpose.
REPLY = b"HTTP/1.0 200 OK\r\n\r\nWe ATT", b"ACK at dawn. Repeat: ATTACK at dawn.\n"


def _serve() -> None:
    with socket.create_server(("", 80)) as listener:
        listener.settimeout(60)
        for _ in ("before", "after"):
            with listener.accept()[0] as connection:
                connection.recv(len(REQUEST), socket.MSG_WAITALL)
                for chunk in REPLY:
                    connection.sendall(chunk)
                    time.sleep(0.05)


def _fetch(address: str) -> None:
    with socket.create_connection((address, 80), timeout=20) as connection:
        connection.sendall(REQUEST)
        sys.stdout.buffer.write(connection.makefile("rb").read())


if __name__ == "__main__":
    _serve() if sys.argv[1] == "serve" else _fetch(sys.argv[2])
