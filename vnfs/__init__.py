"""Ready-made VNFs. The native ones are declared here, and written in native/vnfs/."""

from typing import TYPE_CHECKING

from middleclick._lazy import on_demand

if TYPE_CHECKING:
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
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "_block_list": "BlockList",
            "_counters": "FlowCounter PayloadChecksum",
            "_detect_protocol": "DetectProtocol",
            "_dns_filter": "DNSFilter TCPDNSFilter",
            "_firewall": "Drop Firewall",
            "_headers": "RewriteHeaders",
            "_html": "InjectHTML RemoveScripts",
            "_ips": "IPS",
            "_load_balancer": "LoadBalancer",
            "_nat": "NAT",
            "_neighbours": "ARPQuerier ARPResponder",
            "_rate_limiter": "RateLimiter",
            "_replace": "Replace",
            "_server_name_filter": "ServerNameFilter",
            "_time_window": "TimeWindow",
            "_url_filter": "URLFilter",
            "_word_matcher": "WordMatcher",
        },
    )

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
