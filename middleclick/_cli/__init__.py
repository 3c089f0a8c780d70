"""The `middleclick` command: its arguments and exit status. `commands` does the work."""

import argparse
import os
import sys
from collections.abc import Sequence

from middleclick._cli import commands
from middleclick._cli.ctl_arguments import add_ctl
from middleclick._cli.switch_arguments import add_export, add_switch, add_tags
from middleclick._cli.usage import WHICH_BOX, Help
from middleclick._engine import Limits
from middleclick._errors import MiddleClickError, UsageError, printable


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print("middleclick", version("middleclick"))
        parser.exit()


def _add_engine_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--events", metavar="FILE", help="write events as JSON lines; - is stdout")
    for flag, default, what in (
        ("--workers", 1, "processes that share the traffic"),
        ("--max-flows", Limits.flows, "flows at once"),
        ("--stream-buffer", Limits.stream_buffer, "bytes kept per TCP direction"),
        ("--total-buffer", Limits.total_buffer, "bytes kept for all connections"),
        ("--http-head", Limits.http_head, "bytes in an HTTP head"),
        ("--decoded-size", Limits.decoded_size, "bytes that an HTTP body may decode to"),
        ("--decoded-ratio", Limits.decoded_ratio, "times its size that it may decode to"),
    ):
        parser.add_argument(
            flag, type=int, default=default, metavar="N", help=f"{what} ({default})"
        )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="middleclick",
        formatter_class=Help,
        description="Runs network functions written in Python on captures and live traffic.",
        epilog="Exit status: 0 done, 1 failed, 2 wrong call or wrong chain.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, takes_chain: bool = True) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, formatter_class=Help
        )
        sub.set_defaults(command=getattr(commands, name))
        if takes_chain:
            sub.add_argument(
                "chain", metavar="CHAIN", help="a Python file with `chain`, or a .click file"
            )
        return sub

    replay = command("replay", "send a capture through a chain")
    replay.add_argument(
        "input", metavar="IN", help="a pcap or pcapng file, or that in gzip, zstd or xz; - is stdin"
    )
    replay.add_argument("-o", "--output", metavar="OUT", help="write the result; - is stdout")
    replay.add_argument(
        "--inside",
        metavar="NET",
        action="append",
        default=[],
        help="an inside network, repeatable (default: whoever opens a flow is inside)",
    )
    replay.add_argument("--report", metavar="FILE", help="write a page of HTML about the replay")
    replay.add_argument("--to", metavar="INTERFACE", help="send the result on an interface")
    replay.add_argument(
        "--speed",
        type=float,
        default=1,
        metavar="TIMES",
        help="with --to: so many times the recorded pace; inf is at once (1)",
    )
    _add_engine_options(replay)

    run = command("run", "be a transparent wire between two interfaces")
    run.add_argument("inside", metavar="INSIDE", help="the interface at the chain's start")
    run.add_argument(
        "outside",
        metavar="OUTSIDE",
        nargs="?",
        help="the interface at its end; without one, INSIDE is only watched",
    )
    run.add_argument(
        "--io", choices=["packet", "xdp"], default="packet", help="AF_PACKET (default) or AF_XDP"
    )
    run.add_argument(
        "--busy-poll",
        type=int,
        default=0,
        metavar="MICROSECONDS",
        help="look for the next frame for this long before sleeping (0)",
    )
    run.add_argument(
        "--drain",
        type=float,
        default=5,
        metavar="SECONDS",
        help="for edited connections at the end (5)",
    )
    run.add_argument(
        "--on-failure",
        choices=["closed", "open"],
        default="closed",
        help="drop (default) or pass a failed worker's traffic until it is replaced",
    )
    run.add_argument(
        "--patience",
        type=float,
        default=5,
        metavar="SECONDS",
        help="before a worker counts as stuck (5)",
    )
    run.add_argument("--state", metavar="FOLDER", help="for the control socket and the journal")
    run.add_argument(
        "--metrics",
        metavar="[HOST:]PORT",
        help="serve Prometheus metrics; HOST is 127.0.0.1 by default",
    )
    run.add_argument("--user", metavar="NAME", help="become this user once the interfaces are open")
    run.add_argument(
        "--trust-tags", action="store_true", help="it is behind a switch with the chain's rules"
    )
    add_tags(run)
    _add_engine_options(run)

    add_ctl(command("ctl", "ask or tell a running box something", takes_chain=False))

    top = command("top", "watch a running box", takes_chain=False)
    top.add_argument("--state", metavar="FOLDER", help=WHICH_BOX)
    top.add_argument(
        "--interval", type=float, default=1, metavar="SECONDS", help="of the rates (1)"
    )
    top.add_argument("--count", type=int, metavar="N", help="stop after so many screens")

    doctor = command("doctor", "check that this machine can be a box", takes_chain=False)
    doctor.add_argument("interfaces", metavar="INTERFACE", nargs="*", help="those for `run`")
    doctor.add_argument("--io", choices=["packet", "xdp"], default="packet", help="as for `run`")
    doctor.add_argument("--workers", type=int, default=1, metavar="N", help="as for `run`")

    explain = command("explain", "show the classifier, the layout and the services of a chain")
    explain.add_argument("--format", choices=["text", "json", "dot"], default="text")

    add_export(command("export", "print a chain's classifier for a switch", takes_chain=False))
    add_switch(command("switch", "manage the rules on an Open vSwitch", takes_chain=False))

    demo = command("demo", "show a VNF rewriting a connection", takes_chain=False)
    demo.add_argument("--live", action="store_true", help="use a real client, server and wire")

    bench = command("bench", "measure the box against its peers", takes_chain=False)
    bench.add_argument(
        "experiments",
        metavar="EXPERIMENT",
        nargs="*",
        help="rewrite, firewall, nat, balancer, chain, latency or frames (default: all)",
    )
    bench.add_argument("--seconds", type=int, default=5, metavar="N", help="of each run (5)")
    bench.add_argument("--rounds", type=int, default=3, metavar="N", help="runs of each box (3)")
    bench.add_argument("-o", "--output", metavar="FOLDER", help="write results.json and plots")
    bench.add_argument("--format", choices=["text", "npf"], default="text")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        options.command(options)
        sys.stdout.flush()
    except MiddleClickError as error:
        print("middleclick:", printable(str(error)), file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("middleclick: interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python fails again as it exits
        return 1
    return 0
