"""That the benchmark runs, checks and reports. No figure is judged here."""

import json
import re
from dataclasses import replace

import pytest

from middleclick import MiddleClickError
from middleclick._bench import boxes, frames, load, report
from middleclick._bench.experiments import EXPERIMENTS
from support import live
from support.tools import middleclick, need


@pytest.fixture
def tools(lab):
    need("nginx", "wrk", "haproxy", "nft")


def test_the_command_writes_a_table_json_and_plots(tools, tmp_path):
    result = middleclick("bench", "balancer", "--seconds=2", "--rounds=1", "-o", tmp_path)
    assert result.returncode == 0, result.stderr
    ours, theirs, *_ = rows = json.loads((tmp_path / "results.json").read_text())["results"]
    assert [row["box"] for row in rows] == ["MiddleClick", "HAProxy"] * 2
    assert theirs["cpu_ratio"] == theirs["cpu_us_per_page"] / ours["cpu_us_per_page"]
    assert re.search(rf"HAProxy +{theirs['pages_per_second']:,.0f} ", result.stdout)
    assert "HAProxy" in (tmp_path / "balancer-8192.svg").read_text()
    line = f"RESULT-BALANCER_8192_HAPROXY_CPU_RATIO {theirs['cpu_ratio']:.4f}"
    assert line in report.npf(rows)


@pytest.mark.parametrize(
    ("name", "place"),
    [("rewrite", 1), ("rewrite", 3), ("firewall", 1), ("nat", 1), ("chain", -1)],
)
def test_a_box_delivers_pages(name, place, tools):
    run = load.measure(EXPERIMENTS[name].boxes[place], 8192, 4, 1)
    assert 0 < run.median_us <= run.p99_us


def test_a_box_that_gives_a_wrong_page_gets_no_figure(tools):
    with pytest.raises(MiddleClickError, match="wrong page"):
        load.measure(replace(boxes.BRIDGE, edits=True), 8192, 4, 1)


def test_a_wrong_call_names_the_experiments():
    result = middleclick("bench", "rewrit")
    assert (result.returncode, "rewrite, firewall" in result.stderr) == (2, True)


@pytest.mark.parametrize("place", [0, 1])
def test_short_frames_are_counted(place, lab):
    live.prepare_xdp(lab)
    assert frames.measure(EXPERIMENTS["frames"].boxes[place], 60, 0, 1).pages_per_second > 100
