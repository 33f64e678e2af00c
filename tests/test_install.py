"""Installed outside the checkout, as a user would have it."""

import json
import subprocess
import sys

import pytest

from tests.shared import ROOT


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_and_run_work_when_installed(source, tmp_path):
    def call(*command):
        subprocess.run([str(part) for part in command], cwd=tmp_path, check=True)

    uv, package = (sys.executable, "-m", "uv"), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(*uv, "build", "--wheel", "--out-dir", "dist", ROOT)
        package = next((tmp_path / "dist").glob("*.whl"))
    call(*uv, "venv", "--python", sys.executable, "env")
    call(*uv, "pip", "install", "--quiet", "--python", "env", package)
    call("env/bin/bcdf", "init", "cdo", "deal")
    call("env/bin/bcdf", "run", "deal/cdo.toml", "--out", "out")
    assert json.loads((tmp_path / "out" / "result.json").read_text())["status"] == "solved"
    assert "<svg" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
