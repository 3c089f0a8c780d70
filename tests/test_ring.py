"""The ring's protocol, checked with spin. native/tests/threads/ring.c tries the C code."""

import re
import subprocess

import pytest

from support.tools import ROOT, need

MODEL = (ROOT / "native/ring/ring.pml").read_text()


def verify(folder, model, sizes, longest, sends, livelock=False):
    """The first error that spin finds, or None."""
    need("spin", "cc")
    (folder / "ring.pml").write_text(model)
    values = {"SMALLEST": sizes[0], "LARGEST": sizes[1], "LONGEST": longest, "SENDS": int(sends)}
    for command in (
        ["spin", *(f"-D{name}={value}" for name, value in values.items()), "-a", "ring.pml"],
        [
            "cc",
            "-w",
            "-O1" if model is MODEL else "-O0",
            "-DNP" if livelock else "-DSAFETY",
            "-o",
            "pan",
            "pan.c",
        ],
        ["./pan", "-m2000000", *["-l"] * livelock],
    ):
        said = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stdout
    if error := re.search(r"^pan:1: (.*) \(at depth", said, re.MULTILINE):
        return error[1]
    assert "errors: 0" in said and "too small" not in said and "not completed" not in said
    return None


@pytest.mark.parametrize(
    ("sizes", "longest", "sends", "livelock"),
    [
        ((1, 8), 2, False, False),
        ((1, 3), 2, True, False),
        ((1, 8), 1, False, True),
        ((1, 2), 2, True, True),
    ],
)
def test_the_model_holds(sizes, longest, sends, livelock, tmp_path):
    assert verify(tmp_path, MODEL, sizes, longest, sends, livelock) is None


RESTS, STOPS = "assertion violated 0|invalid end state", "non-progress cycle"
GUARDS = {
    "room": (
        " || m_end + padding(length) + length - m_start <= size",
        " || m_end - m_start <= size",
        "cells",
    ),
    "the worker's limit": (
        "w_start != w_end ->\n                assert(!w",
        "true ->\n assert(!w",
        "cells|given|origin",
    ),
    "the master's limit": (":: m_start != m_done ->", ":: m_start != given ->", "m_start<=done"),
    "the new origin": ("-> w_origin_is_old = false", "-> skip", "origin"),
    "a look before sleep": (":: !(moved) ->", ":: true ->", RESTS),
    "the futex's comparison": ("parked = sleep == reason", "parked = true", RESTS),
    "a look after arming": ("loud = done != m_done;", "skip;", RESTS),
    "a wake-up for room": ("; wake(ROOM)", "", RESTS),
    "publishing before a wait for room": (
        "        publish();\n        sleep_unless(ROOM",
        "sleep_unless(ROOM",
        RESTS,
    ),
    "new slots in their place": (" && after[0] <= m_start", "", "after"),
    "new slots published first": (
        "    made = w_made;\n#endif\n",
        "done = w_settled; made = w_made;\n#endif\n",
        "after",
    ),
    "notifying once": ("given != m_end -> given = m_end", "given = m_end", STOPS),
}


@pytest.mark.parametrize("guard", GUARDS)
def test_without_a_guard_it_fails(guard, tmp_path):
    old, new, expected = GUARDS[guard]
    assert MODEL.count(old) == 1
    error = verify(tmp_path, MODEL.replace(old, new), (2, 3), 2, True, livelock=expected is STOPS)
    assert error and re.search(expected, error)
