"""A web server and a UDP echo that both say who is talking to whom, as a script.

services.py serve ADDRESS...
services.py ask ADDRESS SIZE
"""

import http.server
import socket
import sys
import threading

PAGE = b"an ATTACK\n" * 300_000


def plain(address):
    return address[0].removeprefix("::ffff:")


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        names = f"{plain(self.client_address)} {plain(self.connection.getsockname())}"
        self.wfile.write(PAGE if self.path == "/page" else names.encode())

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    address_family = socket.AF_INET6

    def server_bind(self):
        self.socket.bind(self.server_address)  # without looking its name up


def echo(address):
    with socket.socket(
        socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM
    ) as port:
        port.bind((address, 7))
        for _ in range(1000):
            data, sender = port.recvfrom(65536)
            port.sendto(plain(sender).encode() + b" " + data, sender)


def ask(address, size):
    with socket.socket(
        socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM
    ) as port:
        port.settimeout(10)
        port.connect((address, 7))
        port.send(b"x" * int(size))
        sys.stdout.buffer.write(port.recv(65536))


if __name__ == "__main__":
    if sys.argv[1] == "ask":
        ask(*sys.argv[2:])
    else:
        for own in sys.argv[2:]:
            threading.Thread(target=echo, args=[own], daemon=True).start()
        Server(("::", 80), Handler).serve_forever()
