"""A replay on several workers. Each reads all of the capture and runs its own share, and their
outputs are merged in the order that one worker would have given (native/io/merge.h)."""

import contextlib
import fcntl
import os
import selectors
from collections.abc import Callable
from typing import Any, BinaryIO

from middleclick._capture_input import Input
from middleclick._crew import Crew, Link
from middleclick._engine import Summary, allocated
from middleclick._files import blaming
from middleclick._native import ffi, lib
from middleclick._replay_job import Job

_PIPE_SIZE = 1 << 20


class _Pipes:
    """One for each worker. `ours` are the ends that the first process keeps."""

    def __init__(self, stack: contextlib.ExitStack, count: int, *, we_read: bool) -> None:
        self.ours: list[BinaryIO] = []
        self.theirs: list[BinaryIO] = []
        for _ in range(count):
            reading, writing = os.pipe()
            with contextlib.suppress(OSError):
                fcntl.fcntl(reading, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
            ends = [
                stack.enter_context(os.fdopen(fd, mode, 0))
                for fd, mode in ((reading, "rb"), (writing, "wb"))
            ]
            self.ours.append(ends[not we_read])  # type: ignore[arg-type]
            self.theirs.append(ends[we_read])  # type: ignore[arg-type]
            os.set_blocking(self.ours[-1].fileno(), we_read)

    def keep(self, number: int) -> int | None:
        """In a worker: closes all but its own end, and gives that."""
        for end in (*self.ours, *self.theirs[:number], *self.theirs[number + 1 :]):
            end.close()
        return self.theirs[number].fileno() if self.theirs else None


class _Tee:
    """Copies a pipe to the workers. Each takes a piece at its own pace, or one that waits for its
    output to be merged could keep the input from the one that the merge waits for."""

    def __init__(self, source: Input, pipes: list[BinaryIO]) -> None:
        self._source, self._pipes = source, pipes
        self._owed: dict[BinaryIO, memoryview] = {}

    def waits(self) -> list[tuple[Any, int, Callable[[Any], None]]]:
        if self._owed:
            return [(pipe, selectors.EVENT_WRITE, self._write) for pipe in self._owed]
        return [(self._source.file, selectors.EVENT_READ, self._read)] if self._pipes else []

    def _read(self, _: object) -> None:
        if piece := self._source.read():
            self._owed = dict.fromkeys(self._pipes, memoryview(piece))
        else:
            while self._pipes:
                self._pipes.pop().close()

    def _write(self, pipe: BinaryIO) -> None:
        rest = self._owed.pop(pipe)
        with contextlib.suppress(BrokenPipeError):  # the worker will say why
            if rest := rest[pipe.write(rest) or 0 :]:
                self._owed[pipe] = rest


class _Merge:
    def __init__(
        self, stack: contextlib.ExitStack, pipes: list[BinaryIO], out: int, name: str
    ) -> None:
        self._native = allocated(lib.mc_merge_new(len(pipes)))
        stack.callback(lib.mc_merge_free, self._native)
        self._pipes, self._out, self._name = pipes, out, name

    def waits(self) -> list[tuple[Any, int, Callable[[Any], None]]]:
        wanted = (p for n, p in enumerate(self._pipes) if lib.mc_merge_wants(self._native, n))
        return [(pipe, selectors.EVENT_READ, self._read) for pipe in wanted]

    def _read(self, pipe: BinaryIO) -> None:
        merged = ffi.new("mc_slice *")
        allocated(lib.mc_merge_read(self._native, self._pipes.index(pipe), pipe.fileno()))
        allocated(lib.mc_merge_take(self._native, merged))
        rest = memoryview(ffi.buffer(merged.data, merged.len))
        with blaming(self._name):
            while rest:
                try:
                    rest = rest[os.write(self._out, rest) :]
                except BlockingIOError:
                    _serve([(self._out, selectors.EVENT_WRITE, lambda _: None)])


def _serve(waits: list[tuple[Any, int, Callable[[Any], None]]]) -> None:
    with selectors.PollSelector() as selector:
        for wait in waits:
            selector.register(*wait)
        for key, _ in selector.select():
            key.data(key.fileobj)


def replay_shared(job: Job, out: int) -> Summary:
    count, sized = job.share.workers, job.source.extent is not None
    with contextlib.ExitStack() as stack:
        crew = stack.enter_context(Crew(job.events))
        inputs = _Pipes(stack, 0 if sized else count, we_read=False)
        outputs = _Pipes(stack, count if out >= 0 else 0, we_read=True)

        def work(number: int, link: Link) -> Summary:
            def progress(position: int) -> None:
                link.tell("progress", position)
                if link.should_stop():
                    raise KeyboardInterrupt

            own = job.for_worker(number, link.event, progress)
            return own.run(outputs.keep(number) or -1, inputs.keep(number))

        crew.start(count, work)
        for end in (*inputs.theirs, *outputs.theirs):
            end.close()
        tee = _Tee(job.source, inputs.ours)
        merge = _Merge(stack, outputs.ours, out, str(job.output))
        while waits := merge.waits() + [(c, selectors.EVENT_READ, crew.hear) for c in crew.working]:
            _serve(waits + tee.waits())
            if job.progress and len(crew.progress) == count:
                job.progress(min(crew.progress.values()))
                crew.progress.clear()
        return crew.summary(job.source.warning)
