"""Parental control: a block list for names, pages and TLS, and no network at night."""

from middleclick import Chain
from middleclick.vnfs import DNSFilter, ServerNameFilter, TCPDNSFilter, TimeWindow, URLFilter

chain = Chain(
    TimeWindow("07:00-23:30", timezone="UTC"),
    DNSFilter("parental.list"),
    TCPDNSFilter("parental.list"),
    URLFilter("parental.list"),
    ServerNameFilter("parental.list"),
)
