"""What can stand between the lab's client and its server."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from middleclick.testing import Lab

FRONT, BACK = "192.0.2.100", "192.0.2.101"
"""The box's own addresses, for those that have any."""
OLD, NEW = "ATTACK", "[removed]"

NGINX = """
daemon off; master_process off; user root; pid {name}.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
    access_log off; sendfile on; default_type text/html; keepalive_requests 100000000;
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    {site}
}}
"""
_SUB_FILTER = """
    upstream origin {{ server {server}; keepalive 256; keepalive_requests 100000000; }}
    server {{
        listen 80;
        location / {{
            proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_max_temp_file_size 0; proxy_buffer_size 64k; proxy_buffers 8 64k;
            sub_filter "{old}" "{new}"; sub_filter_once off;
        }}
    }}
"""
_HAPROXY = """
global
    nbthread 1
    maxconn 1000
listen web
    mode tcp
    timeout connect 60s
    timeout client 60s
    timeout server 60s
    bind :80
    server origin {server}:80
"""
_CHAIN = f"""
from middleclick import *
from middleclick.contexts import *
from middleclick.vnfs import *

class Redact(StreamVNF):
    context = HTTP("port 80", side="server")
    access = Access.RESIZE

    async def process(self, stream):
        async for match in stream.find(b"{OLD}"):
            match.replace(b"{NEW}")
"""


@dataclass(frozen=True)
class Box:
    name: str
    start: Callable[[Lab, contextlib.ExitStack], int | None]
    """Returns the process that does the work, or None if the kernel does."""
    program: str | None = None
    """What has to be installed for it."""
    edits: bool = False
    is_addressed: bool = False
    """The client asks for FRONT rather than for the server."""
    needs_root: bool = False


def write(lab: Lab, name: str, text: str) -> Path:
    (path := Path(lab.folder, name)).write_text(text)
    return path


def ours(vnfs: str, name: str = "MiddleClick", *options: str) -> Box:
    def start(lab: Lab, stack: contextlib.ExitStack) -> int:
        chain = write(lab, "chain.py", f"{_CHAIN}\nchain = Chain({vnfs})\n")
        return stack.enter_context(lab.wire(chain, *options)).process.pid

    return Box(
        name,
        start,
        edits="Redact" in vnfs,
        is_addressed="LoadBalancer" in vnfs,
        needs_root="--io=xdp" in options,
    )


def _bridge(lab: Lab, _: object) -> None:
    joins = (f"link set {name} master bridge" for name in ("inside", "outside"))
    lab.box._ip("link add bridge type bridge", *joins, "link set bridge up")


def _take_addresses(lab: Lab) -> None:
    for device, own, host in ("inside", FRONT, lab.client), ("outside", BACK, lab.server):
        lab.box._ip(f"address add {own} peer {host.ipv4} dev {device}")


def _nftables(lab: Lab, table: str) -> None:
    _take_addresses(lab)
    lab.box.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
    lab.client._ip(f"route add {lab.server.ipv4} via {FRONT}")
    lab.server._ip(f"route add {lab.client.ipv4} via {BACK}")
    lab.box.run("nft", "-f", write(lab, "rules", f"table ip box {{\n{table}\n}}\n"))


def _masquerade(lab: Lab, _: object) -> None:
    _nftables(lab, "chain c { type nat hook postrouting priority 100; masquerade; }")


def nftables_firewall(ports: range) -> Box:
    rules = "".join(f"tcp dport {port} drop; " for port in ports)
    table = f"chain c {{ type filter hook forward priority 0; {rules}}}"
    return Box("nftables", lambda lab, _: _nftables(lab, table), "nft")


def _proxy(lab: Lab, *command: str | Path) -> int:
    _take_addresses(lab)
    process = lab.box.start(*command)
    lab.box.wait_for_port(80)
    return process.pid


def _nginx(lab: Lab, _: object) -> int:
    site = _SUB_FILTER.format(server=lab.server.ipv4, old=OLD, new=NEW)
    config = write(lab, "proxy.conf", NGINX.format(name="proxy", site=site))
    return _proxy(lab, "nginx", "-e", "stderr", "-p", lab.folder, "-c", config)


def _haproxy(lab: Lab, _: object) -> int:
    config = write(lab, "haproxy.conf", _HAPROXY.format(server=lab.server.ipv4))
    return _proxy(lab, "haproxy", "-q", "-db", "-f", config)


def _mitmproxy(lab: Lab, _: object) -> int:
    where = "--mode", f"reverse:http://{lab.server.ipv4}", "-p", "80"
    edit = "--modify-body", f"/~s/{OLD}/{NEW}"
    return _proxy(lab, "mitmdump", "-q", "--set", f"confdir={lab.folder}", *where, *edit)


BRIDGE = Box("Linux bridge", _bridge)
NFTABLES_NAT = Box("nftables", _masquerade, "nft")
SUB_FILTER = Box("nginx", _nginx, "nginx", edits=True, is_addressed=True)
HAPROXY = Box("HAProxy", _haproxy, "haproxy", is_addressed=True)
MITMPROXY = Box("mitmproxy", _mitmproxy, "mitmdump", edits=True, is_addressed=True)
