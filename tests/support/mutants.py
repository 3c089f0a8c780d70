"""Breaks each rule of docs/tcp.md in a copy of the project, and checks that a test then fails.

Run it with `make mutants`.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from support.tools import ROOT

MUTANTS = {
    "1. a retransmission's own payload goes out": (
        "native/tcp/splice.c",
        "    if (start < a->received)\n",
        "    if (start >= h->out.start && end <= h->out.end && h->out.cap)\n"
        "        for (int64_t i = 0; i < s->len; i++)\n"
        "            h->out.data[(start + i - h->out.base) % h->out.cap] ="
        " mc_payload(s->packet)[i];\n"
        "    if (start < a->received)\n",
    ),
    "2. bytes are acknowledged once they are sent": (
        "native/tcp/acker.c",
        "mc_editmap_input(&h->map, as_good_as_acked(h))",
        "mc_editmap_input(&h->map, h->sent + 0 * as_good_as_acked(h))",
    ),
    "3. the box never retransmits on its own": (
        "native/tcp/sender.c",
        "if (s->acked == mc_half_last(h) || !s->acked)",
        "if (s)",
    ),
    "4. the receiver's window is ignored": (
        "native/tcp/sender.c",
        "MC_MIN(allowed, window_end(h) - h->sent)",
        "MC_MIN(allowed, waiting)",
    ),
    "5. SACK blocks are stripped": (
        "native/tcp/acker.c",
        "if (!s.count || ",
        "if (h || ",
    ),
    "6. a FIN does not wait for held bytes": (
        "native/tcp/half.c",
        "    mc_half_end(h);\n    if (h->ended) {",
        "    if ((h->ended = true)) {",
    ),
    "7. a READ chain is spliced too": (
        "native/tcp/stage.c",
        "flow->tests) == MC_READ)\n        return MC_WATCHED;",
        "flow->tests) == MC_READ && !stage->engine->config.live)\n        return MC_WATCHED;",
    ),
}
TESTS = ["tests/test_tcp_inline.py", "tests/test_simulator.py", "-k", "inline or random or reader"]


def failures(folder, mutant):
    """The tests that fail with this change, or with none."""
    source, installed = folder / "source", folder / "installed"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info")
    )
    if mutant:
        path, old, new = mutant
        (source / path).write_text((source / path).read_text().replace(old, new))
    install = "pip", "install", "--quiet", "--no-deps", "--target", installed, source
    subprocess.run([sys.executable, "-m", *install], check=True, capture_output=True)
    result = subprocess.run(
        [sys.executable, "-P", "-m", "pytest", "-q", "--tb=no", *TESTS],
        cwd=source,
        env={**os.environ, "PYTHONPATH": str(installed), "TMPDIR": str(folder)},
        capture_output=True,
        text=True,
    )
    return [line.split()[1] for line in result.stdout.splitlines() if line.startswith("FAILED")]


def main():
    wrong = 0
    for name, mutant in {"nothing is changed": None, **MUTANTS}.items():
        with tempfile.TemporaryDirectory() as folder:
            failed = failures(Path(folder), mutant)
        simulated = sum("simulator" in test for test in failed)
        print(f"{name}: {len(failed)} tests fail, {simulated} of them simulations", flush=True)
        wrong += bool(failed) != bool(mutant)
    return wrong


if __name__ == "__main__":
    sys.exit(main())
