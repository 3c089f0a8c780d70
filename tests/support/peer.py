"""One end of a bulk transfer, as a script. It prints the length and digest of what it received.

    peer.py listen|ADDRESS SEED BLOCKS SIZE

Both ends send at once, and each closes its half when it is done. A reset is an error.
"""

import hashlib
import random
import socket
import sys
import threading

PORT = 7000
WORD = b"ATTACK"


def blocks(seed, count, size):
    """Blocks of `size` or more, with WORD and its beginnings every few kB, none on a border."""
    rng = random.Random(seed)
    noise = rng.randbytes(20000)
    parts = [
        noise[: rng.randrange(8000)][::-1] + WORD[: rng.choice([1, 3, 6, 6])]
        for _ in range(size // 3700)
    ]
    block = b"".join(parts).ljust(size)
    return (b"%d:%s;" % (n, block) for n in range(count))


def describe(chunks):
    digest, length = hashlib.sha1(), 0
    for chunk in chunks:
        digest.update(chunk)
        length += len(chunk)
    return f"{length} {digest.hexdigest()}"


def main(address, seed, count, size):
    if address == "listen":
        listener = socket.create_server(("::", PORT), family=socket.AF_INET6, dualstack_ipv6=True)
        connection = listener.accept()[0]
    else:
        connection = socket.create_connection((address, PORT))
    connection.settimeout(120)

    def send():
        for block in blocks(int(seed), int(count), int(size)):
            connection.sendall(block)
        connection.shutdown(socket.SHUT_WR)

    sender = threading.Thread(target=send, daemon=True)
    sender.start()
    print(describe(iter(lambda: connection.recv(1 << 20), b"")))
    sender.join()
    connection.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
