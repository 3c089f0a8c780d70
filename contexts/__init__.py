"""Contexts: which traffic a VNF gets, and what its stream is.

A filter is optional, and in tcpdump's language. Traffic that no VNF asks for passes unchanged.
"""

from typing import TYPE_CHECKING

from middleclick._lazy import on_demand
from middleclick.contexts._ethernet import Ethernet
from middleclick.contexts._ip import IP
from middleclick.contexts._tcp import TCP
from middleclick.contexts._udp import UDP

if TYPE_CHECKING:
    from middleclick.contexts._http import HTTP, HTTPStream
    from middleclick.contexts._messages import Headers, Request, Response
    from middleclick.contexts._websocket import WebSocket
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "_http": "HTTP HTTPStream",
            "_messages": "Headers Request Response",
            "_websocket": "WebSocket",
        },
    )

__all__ = [
    "HTTP",
    "IP",
    "TCP",
    "UDP",
    "Ethernet",
    "HTTPStream",
    "Headers",
    "Request",
    "Response",
    "WebSocket",
]
