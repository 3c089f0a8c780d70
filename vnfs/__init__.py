"""Ready-made VNFs. The native ones are declared here, and written in native/vnfs/."""

from middleclick.vnfs._block_list import BlockList
from middleclick.vnfs._counters import FlowCounter, PayloadChecksum
from middleclick.vnfs._detect_protocol import DetectProtocol
from middleclick.vnfs._dns_filter import DNSFilter, TCPDNSFilter
from middleclick.vnfs._firewall import Drop, Firewall
from middleclick.vnfs._headers import RewriteHeaders
from middleclick.vnfs._html import InjectHTML, RemoveScripts
from middleclick.vnfs._ips import IPS
from middleclick.vnfs._load_balancer import LoadBalancer
from middleclick.vnfs._nat import NAT
from middleclick.vnfs._neighbours import ARPQuerier, ARPResponder
from middleclick.vnfs._rate_limiter import RateLimiter
from middleclick.vnfs._replace import Replace
from middleclick.vnfs._server_name_filter import ServerNameFilter
from middleclick.vnfs._time_window import TimeWindow
from middleclick.vnfs._url_filter import URLFilter
from middleclick.vnfs._word_matcher import WordMatcher

__all__ = [
    "IPS",
    "NAT",
    "ARPQuerier",
    "ARPResponder",
    "BlockList",
    "DNSFilter",
    "DetectProtocol",
    "Drop",
    "Firewall",
    "FlowCounter",
    "InjectHTML",
    "LoadBalancer",
    "PayloadChecksum",
    "RateLimiter",
    "RemoveScripts",
    "Replace",
    "RewriteHeaders",
    "ServerNameFilter",
    "TCPDNSFilter",
    "TimeWindow",
    "URLFilter",
    "WordMatcher",
]
