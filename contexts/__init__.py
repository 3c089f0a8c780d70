"""Contexts: which traffic a VNF gets, and what its stream is.

A filter is optional, and in tcpdump's language. Traffic that no VNF asks for passes unchanged.
"""

from middleclick.contexts._ethernet import Ethernet
from middleclick.contexts._ip import IP
from middleclick.contexts._tcp import TCP
from middleclick.contexts._udp import UDP

__all__ = ["IP", "TCP", "UDP", "Ethernet"]
