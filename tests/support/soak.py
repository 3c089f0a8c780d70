"""A box under connection churn, loss and reloads: `python -m support.soak MINUTES`.

It fails on a wrong byte, a failed connection, or memory that still grows in the last third.
"""

import random
import re
import socket
import statistics
import sys
import threading
import time
from collections import Counter
from pathlib import Path

from middleclick import Control
from middleclick.testing import Lab
from support import live, tools

CLIENTS, RELOAD_SECONDS, LOSS = 12, 20, 0.01
WORDS = b"tiger", b"", b"CAT", b"a rather long-haired cat-like animal"


def read_all(end):
    return b"".join(iter(lambda: end.recv(1 << 16), b""))


def text(seed):
    rng = random.Random(seed)
    words = [rng.randbytes(40).hex().encode() + b" ", b"cat ", b"ca", b"cacat"]
    return b"cat " + b"".join(rng.choices(words, k=rng.choice([3, 300, 3000])))


def serve(listener):
    def answer(end):
        with end:
            end.settimeout(300)
            end.sendall(text(int(read_all(end))))

    while True:
        try:
            threading.Thread(target=answer, args=[listener.accept()[0]], daemon=True).start()
        except OSError:
            return


def fetch(lab, number, deadline, tally):
    sockets = live.sockets_in(lab, lab.client, keep=False)
    for seed in range(number, 10**9, CLIENTS):
        if time.monotonic() > deadline:
            return
        try:
            with next(sockets) as end:
                end.settimeout(300)
                end.connect((lab.server.ipv4, 7))
                end.sendall(b"%d" % seed)
                end.shutdown(socket.SHUT_WR)
                got = read_all(end)
        except OSError as error:
            tally[f"failed: {error}"] += 1
        else:
            tally[
                "right" if got in [text(seed).replace(b"cat", w) for w in WORDS] else "wrong"
            ] += 1


def resident(pid):
    pids = pid, *live.children(pid)
    return (
        sum(
            int(re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{p}/status").read_text())[1])
            for p in pids
        )
        / 1024
    )


def main(minutes):
    deadline, tally, memory = time.monotonic() + 60 * minutes, Counter(), []
    with Lab(loss=LOSS) as lab:
        chain = Path(lab.folder, "chain.py")

        def write_chain():
            word = WORDS[len(memory) % len(WORDS)]
            chain.write_text(f"{tools.IMPORTS}chain = Chain(Replace(b'cat', {word}))")

        write_chain()
        listener = next(live.sockets_in(lab, lab.server))
        listener.settimeout(None)
        listener.bind(("", 7))
        listener.listen()
        threading.Thread(target=serve, args=[listener], daemon=True).start()
        with lab.wire(chain) as box:
            clients = [
                threading.Thread(target=fetch, args=[lab, n, deadline, tally])
                for n in range(CLIENTS)
            ]
            for client in clients:
                client.start()
            while time.monotonic() + RELOAD_SECONDS < deadline:
                time.sleep(RELOAD_SECONDS)
                memory.append(resident(box.process.pid))
                write_chain()
                Control(lab.state).reload()
                print(f"{dict(tally)}, {memory[-1]:.1f} MiB", flush=True)
            for client in clients:
                client.join()
    third = len(memory) // 3
    middle, last = (
        statistics.median(memory[third : 2 * third]),
        statistics.median(memory[2 * third :]),
    )
    print(
        f"{dict(tally)}, {len(memory)} reloads; {middle:.1f} MiB in the middle third,"
        f" {last:.1f} in the last"
    )
    return set(tally) != {"right"} or last > 1.05 * middle


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1])))
