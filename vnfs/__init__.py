"""Ready-made VNFs. The native ones are declared here, and written in native/vnfs/."""

from middleclick.vnfs._counters import FlowCounter, PayloadChecksum
from middleclick.vnfs._firewall import Drop, Firewall
from middleclick.vnfs._load_balancer import LoadBalancer
from middleclick.vnfs._nat import NAT
from middleclick.vnfs._neighbours import ARPQuerier, ARPResponder
from middleclick.vnfs._rate_limiter import RateLimiter
from middleclick.vnfs._replace import Replace
from middleclick.vnfs._word_matcher import WordMatcher

__all__ = [
    "NAT",
    "ARPQuerier",
    "ARPResponder",
    "Drop",
    "Firewall",
    "FlowCounter",
    "LoadBalancer",
    "PayloadChecksum",
    "RateLimiter",
    "Replace",
    "WordMatcher",
]
