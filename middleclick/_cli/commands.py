"""One function per subcommand."""

import contextlib
import gc
import os
import signal
import sys
from argparse import Namespace

import middleclick
from middleclick._cli.terminal import Progress, log_to_stderr, print_summary
from middleclick._errors import UsageError, printable
from middleclick._files import refuse_overlap


def _limits(options: Namespace) -> middleclick.Limits:
    return middleclick.Limits(
        flows=options.max_flows,
        stream_buffer=options.stream_buffer,
        total_buffer=options.total_buffer,
        http_head=options.http_head,
        decoded_size=options.decoded_size,
        decoded_ratio=options.decoded_ratio,
    )


def _load(path: str) -> middleclick.Chain:
    gc.freeze()  # our modules stay, so the collector need not go through them again and again
    return middleclick.load_chain(path)


def _keep_stdout_for(*outputs: str | None) -> contextlib.AbstractContextManager[object]:
    """What a VNF prints must not end up inside a capture or an event stream."""
    taken = {"-", "/dev/stdout"} & set(outputs)
    return contextlib.redirect_stdout(sys.stderr) if taken else contextlib.nullcontext()


def replay(options: Namespace) -> None:
    if options.output == "-" and os.isatty(1):
        raise UsageError("a capture is binary; pipe it on, or name a file with -o")
    if options.input == "-" and os.isatty(0):
        raise UsageError("standard input is a terminal; pipe a capture in, or name a file")
    outputs = {"output": options.output, "event file": options.events, "report": options.report}
    refuse_overlap({"chain file": options.chain}, outputs)
    for number in (signal.SIGTERM, signal.SIGHUP):  # so that a half-written output is removed
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    with _keep_stdout_for(*outputs.values()), Progress(options.input) as progress:
        summary = middleclick.replay(
            _load(options.chain),
            options.input,
            options.output,
            events=options.events,
            inside=options.inside,
            limits=_limits(options),
            progress=progress,
            report=options.report,
            to=options.to,
            speed=options.speed,
            workers=options.workers,
        )
    print_summary(summary, events_kept=options.events is not None)


def run(options: Namespace) -> None:
    log_to_stderr()
    refuse_overlap({"chain file": options.chain}, {"event file": options.events})
    gc.freeze()
    with _keep_stdout_for(options.events):
        summary = middleclick.serve(
            options.chain,
            options.inside,
            options.outside,
            events=options.events,
            limits=_limits(options),
            io=options.io,
            busy_poll=options.busy_poll / 1e6,
            drain=options.drain,
            workers=options.workers,
            on_failure=options.on_failure,
            patience=options.patience,
            state=options.state,
            metrics=options.metrics,
            user=options.user,
            trust_tags=options.trust_tags,
            tags=options.tags,
        )
    print_summary(summary, events_kept=options.events is not None)


def ctl(options: Namespace) -> None:
    from middleclick._cli.ctl import ACTIONS

    ACTIONS[options.action](middleclick.Control(options.state), options)


def top(options: Namespace) -> None:
    from middleclick._cli.top import watch

    watch(middleclick.Control(options.state), options.interval, options.count)


def doctor(options: Namespace) -> None:
    findings = middleclick.diagnose(*options.interfaces, io=options.io, workers=options.workers)
    for finding in findings:
        print(printable(f"{finding.level:<8} {finding.text}"))
        if finding.mend:
            print(printable(f"{'':<8} mend: {finding.mend}"))
    if problems := sum(finding.level == "problem" for finding in findings):
        raise middleclick.MiddleClickError(f"{problems} of these will stop a box from working")


def explain(options: Namespace) -> None:
    from middleclick._cli.render import FORMATS

    with _keep_stdout_for("-"):
        report = middleclick.explain(middleclick.load_chain(options.chain))
    print(printable(FORMATS[options.format](report)))


def export(options: Namespace) -> None:
    from middleclick._cli.switch import wiring

    with _keep_stdout_for("-"):
        rules = middleclick.export_openflow(_load(options.chain), wiring(options))
    sys.stdout.write(rules)


def switch(options: Namespace) -> None:
    from middleclick._cli.switch import status, wiring

    log_to_stderr()
    bridge = middleclick.Bridge(options.bridge)
    if options.action == "apply":
        bridge.apply(_load(options.chain), wiring(options), forget=options.forget)
    elif options.action == "remove":
        bridge.remove(options.tags)
    else:
        print(status(bridge.status(), options.format))


def demo(options: Namespace) -> None:
    from middleclick import _demo

    _demo.live() if options.live else _demo.recorded()


def bench(options: Namespace) -> None:
    from pathlib import Path

    from middleclick import _bench

    folder = Path(options.output) if options.output else None
    _bench.bench(
        options.experiments, options.seconds, options.rounds, folder, options.format == "npf"
    )
