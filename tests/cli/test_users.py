"""Users' reports, which are kept outside the project. Each script exits with 0 if the answer is right."""

import subprocess
import sys

import pytest

from tests.shared import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted((ROOT.parent / "shared/cases/users").glob("*.py")), ids=lambda path: path.stem
)
def test_a_report(script):
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
