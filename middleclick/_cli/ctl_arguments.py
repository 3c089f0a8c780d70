"""The arguments of `middleclick ctl`."""

import argparse

from middleclick._cli.usage import WHICH_BOX, Help


def add_ctl(ctl: argparse.ArgumentParser) -> None:
    ctl.add_argument("--state", metavar="FOLDER", help=WHICH_BOX)
    actions = ctl.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, summary: str) -> argparse.ArgumentParser:
        sub = actions.add_parser(name, help=summary, description=summary, formatter_class=Help)
        sub.add_argument("--state", metavar="FOLDER", default=argparse.SUPPRESS, help=WHICH_BOX)
        return sub

    stats = action("stats", "show the counters, the VNFs and the workers")
    flows = action("flows", "list connections")
    flows.add_argument("--limit", type=int, default=100, metavar="N", help="at most so many (100)")
    for sub in stats, flows:
        sub.add_argument("--format", choices=["text", "json"], default="text")
    action("reload", "give new flows the chain file as it is now")
    get = action("get", "show, as JSON, what the VNFs expose")
    get.add_argument("name", metavar="VNF[.ATTRIBUTE]", nargs="?")
    assign = action("set", "change what a VNF exposes")
    assign.add_argument("name", metavar="VNF.ATTRIBUTE")
    assign.add_argument("value", metavar="VALUE", help="JSON, or plain text such as a file's name")
    tap = action("tap", "write the traffic before and after the chain as pcapng")
    tap.add_argument("output", metavar="OUT", help="a new file; - is stdout")
    tap.add_argument(
        "--seconds", type=float, metavar="N", help="stop after so long (default: Ctrl-C)"
    )
    _add_tenant_actions(action("tenant", "list, add, replace or remove tenants"))


def _add_tenant_actions(tenant: argparse.ArgumentParser) -> None:
    deeds = tenant.add_subparsers(dest="deed", metavar="DEED", required=True)

    def deed(name: str, summary: str) -> argparse.ArgumentParser:
        sub = deeds.add_parser(
            name,
            help=summary,
            description=summary,
            formatter_class=Help,
            argument_default=argparse.SUPPRESS,
        )
        sub.add_argument("--state", metavar="FOLDER", help=WHICH_BOX)
        if name != "list":
            sub.add_argument("name", metavar="NAME")
        return sub

    deed("list", "show the tenants").add_argument(
        "--format", choices=["text", "json"], default="text"
    )
    add = deed("add", "start a tenant; it returns once that forwards")
    add.add_argument("chain_file", metavar="CHAIN")
    replace = deed("replace", "load a tenant's chain again; what is not given stays")
    replace.add_argument("chain_file", metavar="CHAIN", nargs="?")
    for sub in add, replace:
        sub.add_argument("--tile", metavar="FILTER", help="its traffic, such as 'host 10.0.0.5'")
        sub.add_argument(
            "--default", action="store_true", help="it gets the devices without a tile"
        )
        sub.add_argument("--access", type=str.upper, choices=["READ", "FILTER", "WRITE", "RESIZE"])
        sub.add_argument("--priority", type=int, metavar="N", help="of a shared tile")
        sub.add_argument("--on-failure", choices=["closed", "open"], help="while it is down")
        sub.add_argument("--memory", type=int, metavar="BYTES")
        sub.add_argument("--cpu", type=float, metavar="CORES", help="from 0.05 to 1")
        sub.add_argument(
            "--patience", type=float, metavar="SECONDS", help="before it counts as stuck"
        )
        sub.add_argument(
            "--file",
            dest="files",
            metavar="PATH",
            action="append",
            help="that it may read, repeatable",
        )
        sub.add_argument(
            "--without-isolation",
            dest="require_isolation",
            action="store_false",
            help="start it even where it cannot be confined",
        )
    deed("remove", "end a tenant")
