"""Records the captures in this folder again: curl and a web server, between two Linux stacks.

Run as root. It needs curl, ethtool, nft and tcpdump.
"""

import subprocess
import sys
import time
from pathlib import Path

from middleclick.testing import Lab

PAGE = b"".join(b"<p>Line %d: the ATTACK begins here.</p>\r\n" % n for n in range(800))
DROP_SOME = b"""table inet loss {
    chain in { type filter hook input priority 0; meta length > 1000 numgen inc mod 7 2 drop; }
}"""


def record(name: str, *, ipv6: bool, lossy: bool) -> None:
    with Lab() as lab:
        Path(lab.folder, "index.html").write_bytes(PAGE)
        Path(lab.folder, "wire.py").write_text("import middleclick\nchain = middleclick.Chain()\n")
        if lossy:  # without this, the capture has large segments and unfinished checksums
            for host in lab.client, lab.server:
                host.run("ethtool", "-K", "eth0", "tx", "off")
            lab.client.run("nft", "-f", "-", input=DROP_SOME)
        lab.server.start(sys.executable, "-m", "http.server", "80", "-b", "::", "-d", lab.folder)
        lab.server.wait_for_port(80)
        with (
            lab.wire(Path(lab.folder, "wire.py")),
            Path(__file__).with_name(name).open("wb") as out,
        ):
            dump = "tcpdump", "-i", "eth0", "--immediate-mode", "-B", "65536", "-w", "-"
            tcpdump = lab.server.start(*dump, stdout=out, stderr=subprocess.PIPE)
            assert tcpdump.stderr and b"listening" in tcpdump.stderr.readline()
            address = f"[{lab.server.ipv6}]" if ipv6 else lab.server.ipv4
            assert lab.client.run("curl", "--noproxy", "*", f"http://{address}/").stdout == PAGE
            time.sleep(0.5)
            tcpdump.terminate()
            tcpdump.wait()


if __name__ == "__main__":
    record("web.pcap", ipv6=False, lossy=False)
    record("web-ipv6-lossy.pcap", ipv6=True, lossy=True)
