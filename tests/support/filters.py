"""Random filters, and packets that they often match."""

from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6
from scapy.layers.l2 import ARP, Ether

PORTS = [0, 22, 25, 53, 80, 443, 1024, 5000, 59856, 65535]
MACS = ["02:00:00:00:00:01", "02:00:00:00:00:02", "ff:ff:ff:ff:ff:ff", "01:00:5e:00:00:01"]


def ipv4(rng):
    known = ["192.150.187.43", "141.142.228.5", "192.0.2.1", "224.0.0.1"]
    return rng.choice(
        [*known, *[f"10.{rng.randrange(4)}.{rng.randrange(4)}.{rng.randrange(9)}"] * 9]
    )


def ipv6(rng):
    return rng.choice([f"2001:db8:{rng.randrange(3)}::{rng.randrange(1, 5)}"] * 5 + ["ff02::1"])


def generated(rng):
    link = Ether(src=rng.choice(MACS[:2]), dst=rng.choice(MACS))
    ports = {"sport": rng.choice(PORTS), "dport": rng.choice([*PORTS, rng.randrange(65536)])}
    transport = rng.choice([TCP(flags=rng.randrange(64), **ports), UDP(**ports)] * 3 + [None])
    if (kind := rng.random()) < 0.05:
        return link / ARP(op=rng.randint(1, 2), psrc=ipv4(rng), pdst=ipv4(rng), hwsrc=MACS[0])
    if kind < 0.3:
        packet = link / IPv6(src=ipv6(rng), dst=ipv6(rng)) / (transport or ICMPv6EchoRequest())
    else:
        header = IP(
            src=ipv4(rng), dst=ipv4(rng), ttl=rng.choice([1, 64, 255]), tos=rng.randrange(256)
        )
        header.options = [IPOption_NOP()] * rng.choice([0, 0, 0, 4])
        header.frag = rng.choice([0] * 9 + [5])
        packet = link / header / (transport or ICMP(type=rng.choice([0, 3, 8])))
    return packet / rng.randbytes(rng.randrange(60))


def primitive(rng):
    way = rng.choice(["", "", "src ", "dst ", "src or dst ", "src and dst "])
    proto, port = rng.choice(["", "tcp ", "udp "]), rng.choice(PORTS)
    relation = rng.choice(["=", "==", "!=", "<", "<=", ">", ">="])
    flags = rng.choice(["tcp-syn|tcp-ack", "tcp-fin"])
    place = rng.choice(["8", "1", "2:2", "6:2"])
    choices = [
        f"{way}host {ipv4(rng)}",
        f"ip {way}host {ipv4(rng)}",
        f"{way}host {ipv6(rng)}",
        f"{way}net 10.{rng.randrange(4)}.0.0/{rng.choice([16, 22, 24])}",
        f"{way}net 10.{rng.randrange(4)}",
        f"{way}net 10.0.{rng.randrange(4)}.0 mask 255.0.255.0",
        f"{way}net 2001:db8:{rng.randrange(3)}::/{rng.choice([48, 126])}",
        f"{proto}{way}port {port}",
        f"({proto}{way}port {port} or {rng.choice(PORTS)})",
        f"{proto}{way}portrange {port}-{rng.choice(PORTS)}",
        rng.choice(["tcp", "udp", "icmp", "icmp6", "ip", "ip6", "arp", "port domain"]),
        rng.choice(["ip proto 6", r"ip6 proto \udp", "proto 1", "ether proto 0x806"]),
        rng.choice(["ether broadcast", "ether multicast", "ip multicast", "ip6 multicast"]),
        f"ether {way}host {rng.choice(MACS)}",
        f"{rng.choice(['less', 'greater', 'len ' + relation])} {rng.randrange(50, 130)}",
        f"tcp[tcpflags] & ({flags}) {relation} {rng.choice([0, 2, 18])}",
        f"icmp[icmptype] {relation} icmp-{rng.choice(['echo', 'unreach'])}",
        f"icmp6[icmp6type] {relation} icmp6-echo",
        f"ip[{place}] & {rng.randrange(256):#x} {relation} {rng.randrange(70)}",
        f"{rng.randrange(256)} {relation} udp[{rng.randrange(40)}]",
        f"ip6[6] {relation} 6",
        f"ether[0:4] {relation} 0x02000000",
    ]
    return rng.choice(choices)


def expression(rng, depth=2):
    if not depth or rng.random() < 0.3:
        return rng.choice(["", "", "", "not ", "! "]) + primitive(rng)
    text = expression(rng, depth - 1)
    for _ in range(rng.randint(1, 2)):
        text += rng.choice([" and ", " and ", " && ", " or ", " || "]) + expression(rng, depth - 1)
    return rng.choice(["{}", "({})", "not ({})"]).format(text)
