"""The arguments of `middleclick export` and `middleclick switch`."""

import argparse
import re

from middleclick._cli.usage import Help


def _tags(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"([0-9]{1,9})-([0-9]{1,9})", text)):
        raise argparse.ArgumentTypeError("write the first and the last, as in 100-199")
    return int(found[1]), int(found[2])


def _box(text: str) -> tuple[int | None, str, str]:
    if not (found := re.fullmatch(r"(?:([0-9]{1,9})=)?([^,=]+),([^,=]+)", text)):
        raise argparse.ArgumentTypeError("write its two ports as 3,4 or, in a pool, as 1=3,4")
    return int(found[1]) if found[1] else None, found[2], found[3]


def add_tags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tags", type=_tags, metavar="FIRST-LAST", help="the chain's VLAN ids (1-4094)"
    )


def _add_chain_and_wiring(parser: argparse.ArgumentParser, *, to_bridge: bool) -> None:
    parser.add_argument(
        "chain", metavar="CHAIN", help="a Python file with `chain`, or a .click file"
    )
    if to_bridge:
        _add_bridge(parser)
    for side, default in ("inside", 1), ("outside", 2):
        what = f"the switch's port to the {side} network ({default})"
        parser.add_argument(f"--{side}", default=default, metavar="PORT", help=what)
    parser.add_argument(
        "--box",
        type=_box,
        action="append",
        metavar="[NUMBER=]PORT,PORT",
        help="its ports to a box's inside and outside (3,4); numbered boxes make a pool",
    )
    parser.add_argument(
        "--drain",
        type=int,
        action="append",
        default=[],
        metavar="NUMBER",
        help="a box that gets no new flows, repeatable",
    )
    parser.add_argument(
        "--room",
        type=int,
        default=8,
        metavar="N",
        help="the most boxes that the pool will have (8)",
    )
    add_tags(parser)
    parser.add_argument(
        "--traffic", metavar="FILTER", help="the chain's VLANs or addresses (default: all traffic)"
    )
    parser.add_argument(
        "--table", type=int, default=100, metavar="N", help="the first of 64 tables to use (100)"
    )


def _add_bridge(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bridge", metavar="BRIDGE", help="its name, or an address for ovs-ofctl")


def add_export(export: argparse.ArgumentParser) -> None:
    export.add_argument(
        "format", choices=["openflow"], help="for ovs-ofctl -O OpenFlow13 add-flows"
    )
    _add_chain_and_wiring(export, to_bridge=False)


def add_switch(switch: argparse.ArgumentParser) -> None:
    actions = switch.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, summary: str) -> argparse.ArgumentParser:
        return actions.add_parser(
            name, help=summary, description=summary, formatter_class=Help, allow_abbrev=False
        )

    apply = action("apply", "add or replace a chain's rules, all at once")
    _add_chain_and_wiring(apply, to_bridge=True)
    apply.add_argument(
        "--forget", action="store_true", help="no connection that an earlier chain edited is left"
    )
    _add_bridge(status := action("status", "show the chains and their boxes"))
    status.add_argument("--format", choices=["text", "json"], default="text")
    _add_bridge(remove := action("remove", "take a chain's rules away"))
    add_tags(remove)
