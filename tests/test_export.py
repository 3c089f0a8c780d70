"""What `export openflow` and `explain` make of a chain, with no switch running."""

import subprocess

import pytest

from middleclick import Chain, ChainError, Switch, Tenant, Wiring, explain, export_openflow
from middleclick._errors import UsageError
from middleclick.contexts import IP, TCP
from middleclick.vnfs import NAT, Drop, Firewall, FlowCounter, Replace
from support.tools import ROOT, middleclick, need

EDIT = Replace(b"a", b"b").on(TCP("port 80"))


def independent(count):
    tests = (f"src net {dotted(1 << n)} mask {dotted(1 << n)}" for n in range(count))
    return Chain(*(FlowCounter(session=()).on(IP(test)) for test in tests))


def dotted(number):
    return ".".join(map(str, number.to_bytes(4)))


def parsed(rules):
    need("ovs-ofctl")
    command = "ovs-ofctl", "-OOpenFlow13", "parse-flows", "/dev/stdin"
    result = subprocess.run(command, input=rules, capture_output=True, text=True, check=True)
    assert not result.stderr  # where it would say that it has dropped a field
    return [line for line in result.stdout.splitlines() if "FLOW_MOD" in line]


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_ovs_ofctl_reads_the_rules_of_every_example(example):
    rules = middleclick("export", "openflow", example, check=True).stdout
    assert len(parsed(rules)) == rules.count("\n") - 1 > 5


def test_what_a_chain_prints_is_kept_out_of_the_rules(chain_file):
    result = middleclick("export", "openflow", chain_file("print('hello')\nchain = Chain()"))
    assert (result.stderr, result.stdout) == ("hello\n", export_openflow(Chain()))


@pytest.mark.parametrize(
    ("vnfs", "drops", "passes", "partly"),
    [
        ([], False, True, []),
        ([Drop()], True, False, []),
        ([EDIT], False, True, []),
        ([Firewall(["drop udp", "drop less 70"])], True, False, ["drop less 70"]),
        ([Firewall(["drop udp and less 70", "drop udp"])], True, True, ["drop udp and less 70"]),
        ([Firewall(["drop tcp[13] & 2 != 0"])], True, True, []),
        ([Firewall(["drop port 23"], stateful=True)], True, False, []),
        ([Firewall(["drop dst port 23"], stateful=True)], True, False, []),
        ([Firewall(["drop tcp[13] & 2 != 0"], stateful=True)], False, False, []),
        ([Firewall(["drop ip6 and ah"])], False, True, ["drop ip6 and ah"]),
        ([Firewall(["drop port 23"]), NAT("192.0.2.9")], True, True, []),
        ([FlowCounter(), Drop(), FlowCounter()], True, False, []),
        ([Switch({"tcp dst port 80": [EDIT], "tcp port 22": []}, [Drop()])], True, True, []),
    ],
)
def test_explain_says_which_part_goes_where(vnfs, drops, passes, partly):
    parts = explain(Chain(*vnfs))["offload"]
    assert (parts["drops"], parts["passes"], parts["partly"]) == (drops, passes, partly)
    assert not parts["box"]


def test_explain_shows_the_parts_as_text(chain_file):
    rules = ["drop udp port 53", "drop tcp and greater 1000"]
    text = middleclick("explain", chain_file(f"chain = Chain(Firewall({rules}))")).stdout
    assert "it drops some traffic, sends some round the box" in text
    assert f"in the switch  {rules[0]}" in text and f"partly         {rules[1]}" in text


def test_a_filter_that_takes_too_many_rules_stays_in_the_box():
    wide = "drop not src host 2001:db8::1 and not dst host 2001:db8::2 and not dst port 80 and tcp"
    parts = explain(Chain(Firewall([wide, "allow udp", "drop ip"])))["offload"]
    assert wide in parts["box"] and not parts["drops"]


def test_rules_do_not_multiply():
    hosts = [f"drop host 2001:db8::{n} and port {n}" for n in range(1, 201)]
    assert export_openflow(Chain(Firewall(hosts))).count("\n") < 200 * 2 * 2 * 3 + 100


def test_more_classes_than_tags():
    assert explain(independent(11))["offload"]["classes"] == 2**11 - 1
    with pytest.raises(ChainError, match="more classes of traffic than the 4,090 that the tags"):
        export_openflow(independent(12))
    assert "more classes" in explain(independent(30))["offload"]["refused"]


@pytest.mark.parametrize(
    ("vnf", "reason"),
    [
        (FlowCounter(session=()), "no IP address and no port"),
        (FlowCounter(session=("sport",)), "cannot hash on ports alone"),
        (Tenant("t", ROOT / "examples/alert.py", "tcp"), "each tenant is one process"),
    ],
)
def test_a_chain_that_cannot_be_spread(vnf, reason):
    export_openflow(Chain(vnf))
    with pytest.raises(ChainError, match=f"needs a lone box: .*{reason}"):
        export_openflow(Chain(vnf), Wiring(boxes={1: (3, 4)}))


def test_a_full_pool_is_valid():
    wiring = Wiring(boxes={n: (2 * n + 1, 2 * n + 2) for n in range(1, 17)}, room=16)
    for chain in Chain(NAT("2001:db8::9")), Chain(FlowCounter(session=("ip.src/24",))):
        rules = export_openflow(chain, wiring)
        assert len(parsed(rules)) == rules.count("\n") - 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--inside=0"], "a port is a number from 1"),
        (["--inside=a,actions=drop"], "a port is a number from 1"),
        (["--outside=3"], "the port 3 is given twice"),
        (["--box=3"], "write its two ports"),
        (["--box=3,4", "--box=5,6"], "needs a number of its own"),
        (["--box=1=3,4", "--box=1=5,6"], "needs a number of its own"),
        (["--box=9=3,4"], "room for the boxes 1 to 8"),
        (["--box=1=3,4", "--room=3"], "room for 1, 2, 4, 8 or 16"),
        (["--box=1=3,4", "--drain=2"], "no box 2 to drain"),
        (["--tags=7"], "write the first and the last"),
        (["--tags=1-4"], "at least 5 in all"),
        (["--tags=1-4095"], "from 1 to 4094"),
        (["--traffic=vlan 7"], "give tags as well"),
        (["--tags=1-99", "--traffic=tcp port 80"], "by VLAN and by IP address"),
        (["--tags=1-99", "--traffic=not ip"], "by VLAN and by IP address"),
        (["--tags=1-99", "--traffic=vlan and"], "the chain's traffic: "),
        (["--table=200"], "the first table must be from 1 to 190"),
    ],
)
def test_a_wrong_call(arguments, message):
    result = middleclick("export", "openflow", ROOT / "examples/redact.py", *arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


def test_wrong_calls_of_run_and_wiring():
    for arguments, message in (
        (["a", "b", "--tags=1-99"], "give --trust-tags as well"),
        (["a", "--trust-tags"], "needs two interfaces"),
    ):
        result = middleclick("run", ROOT / "examples/alert.py", *arguments)
        assert result.returncode == 2 and message in result.stderr
    for boxes in {}, {1: 3}, [(3, 4), (5, 6)], "34":
        with pytest.raises(UsageError):
            Wiring(boxes=boxes)
