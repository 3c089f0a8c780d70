"""Small captures for the command's tests."""

from middleclick.testing import client, server
from middleclick.testing._feed import record
from middleclick.testing._frames import pcap
from support.script import CLIENT, SERVER


def conversation(request=b"a cat\n", reply=b"no cat\n"):
    return pcap(list(record([client(request), server(reply)], (CLIENT, SERVER))))
