"""Outside programs and files."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# Our own, and the public ones from Zeek's test suite where they lie beside the checkout.
CAPTURES = [
    *sorted((ROOT / "traces").glob("*.pcap")),
    *sorted((ROOT.parent / "shared" / "captures").glob("*.pcap*")),
]
IMPORTS = (
    "from middleclick import *\n"
    "from middleclick.contexts import *\n"
    "from middleclick.vnfs import *\n"
)


def dedent(text):
    return textwrap.dedent(text).lstrip("\n")


def missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            missing(f"{program} is not installed")


def output_of(program, *arguments):
    need(program)
    return subprocess.run(
        [program, *map(str, arguments)], check=True, capture_output=True, text=True
    ).stdout


COMMAND = [sys.executable, "-m", "middleclick"]


def middleclick(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": 60, **options}
    return subprocess.run([*COMMAND, *map(str, arguments)], **options)
