"""The `middleclick` command: its arguments and exit status. `commands` does the work."""

import argparse
import os
import sys
from collections.abc import Sequence

from middleclick._cli import commands
from middleclick._engine import Limits
from middleclick._errors import MiddleClickError, UsageError, printable


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print("middleclick", version("middleclick"))
        parser.exit()


class _Help(argparse.HelpFormatter):
    """Given no width, argparse imports shutil, and with it three compression libraries."""

    def __init__(self, prog: str) -> None:
        super().__init__(
            prog, width=(os.get_terminal_size().columns or 80) - 2 if os.isatty(1) else 78
        )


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
        formatter_class=_Help,
        description="Runs network functions written in Python on captures and live traffic.",
        epilog="Exit status: 0 done, 1 failed, 2 wrong call or wrong chain.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, takes_chain: bool = True) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, formatter_class=_Help
        )
        sub.set_defaults(command=getattr(commands, name))
        if takes_chain:
            sub.add_argument(
                "chain", metavar="CHAIN", help="a Python file with `chain`, or a .click file"
            )
        return sub

    replay = command("replay", "send a capture through a chain")
    replay.add_argument("input", metavar="IN", help="a pcap or pcapng file; - is stdin")
    replay.add_argument("-o", "--output", metavar="OUT", help="write the result; - is stdout")
    replay.add_argument(
        "--inside",
        metavar="NET",
        action="append",
        default=[],
        help="an inside network, repeatable (default: whoever opens a flow is inside)",
    )
    _add_engine_options(replay)

    run = command("run", "be a transparent wire between two interfaces")
    run.add_argument("inside", metavar="INSIDE", help="the interface at the chain's start")
    run.add_argument("outside", metavar="OUTSIDE", help="the interface at the chain's end")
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
    _add_engine_options(run)

    explain = command("explain", "show the classifier, the layout and the services of a chain")
    explain.add_argument("--format", choices=["text", "json", "dot"], default="text")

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
