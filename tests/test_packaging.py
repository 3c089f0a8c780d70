"""Installed away from the checkout, it works."""

import shutil
import subprocess
import sys

import pytest

from support.tools import ROOT, need


def run(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_after_installing(way, tmp_path):
    need("git")
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info")
    )
    if way == "wheel":
        run(sys.executable, "-m", "build", cwd=source)  # by way of the source distribution
        (package,) = (source / "dist").glob("*.whl")
    else:
        run("git", "init", cwd=source)
        run("git", "add", ".", cwd=source)
        run("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "all", cwd=source)
        package = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    run(tmp_path / "env/bin/pip", "install", package, cwd=tmp_path)
    shutil.rmtree(source)
    assert "Repeat: [removed] at dawn" in run(
        tmp_path / "env/bin/middleclick", "demo", cwd=tmp_path
    )
