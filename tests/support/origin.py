"""A web server for every framing and coding, and an http.client that checks it.

python -m support.origin serve PORT
python -m support.origin fetch ADDRESS PORT PATH...
"""

import hashlib
import http.client
import http.server
import sys
import time

from support import web

LINE = b"a cat ".ljust(999, b"-") + b"\n"


def text(size):
    return (LINE * (size // len(LINE) + 1))[:size]


def digest(pieces):
    size, total = 0, hashlib.sha1()
    for piece in pieces:
        size += len(piece)
        total.update(piece)
    return f"{size} {total.hexdigest()}"


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        """/FRAMING/CODING/SIZE"""
        framing, coding, size = self.path.split("/")[1:]
        body = web.ENCODE[coding](text(int(size)))
        self.send_response(200)
        if coding != "identity":
            self.send_header("Content-Encoding", coding)
        field = {"chunks": ("Transfer-Encoding", "chunked"), "close": ("Connection", "close")}
        self.send_header(*field.get(framing, ("Content-Length", len(body))))
        self.end_headers()
        for at in range(0, len(body), 70003):
            part = body[at : at + 70003]
            if framing == "slow":
                self.wfile.write(part[:4])
                time.sleep(0.4)
                part = part[4:]
            self.wfile.write(b"%x\r\n%s\r\n" % (len(part), part) if framing == "chunks" else part)
        self.wfile.write(b"0\r\n\r\n" * (framing == "chunks"))

    def _body(self):
        left = int(self.headers.get("Content-Length", 0))
        while left and (piece := self.rfile.read(min(left, 1 << 20))):
            left -= len(piece)
            yield piece
        while self.headers["Transfer-Encoding"]:
            size = int(self.rfile.readline(), 16)
            yield self.rfile.read(size + 2)[:-2]
            if not size:
                return

    def do_PUT(self):
        answer = digest(self._body()).encode()
        self.send_response(200)
        self.send_header("Content-Length", len(answer))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    def server_bind(self):
        self.socket.bind(self.server_address)  # without looking its name up


def fetch(address, port, *paths):
    connection = http.client.HTTPConnection(address, int(port), timeout=30)
    for path in paths:
        connection.request("GET", path, headers={"Accept-Encoding": ", ".join(web.DECODE)})
        response = connection.getresponse()
        coding = response.getheader("Content-Encoding", "identity")
        print(coding, digest([web.DECODE[coding](response.read())]))


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        Server(("", int(sys.argv[2])), Handler).serve_forever()
    fetch(*sys.argv[2:])
