import ast
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from bcdf.engine import compiling
from tests.runs.deals import QUICK, result_in
from tests.shared import ROOT

KERNELS = """
from bcdf.engine.compiling import helper, kernel

@helper
def doubled(number):
    return 2 * number

@kernel
def first(number):
    return doubled(number) + 1

@kernel
def second(number):
    return number
"""


def locked_down(folder, *arguments):
    """Python, with a file where each of Numba's cache folders would be. Permissions would not stop root."""
    for package in {file.parent for file in folder.rglob("*.py")}:
        (package / "__pycache__").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))}
    environment |= {"HOME": os.devnull, "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_with_nowhere_to_cache_kernels_run_after_one_notice(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    done = locked_down(tmp_path, "-c", "import kernels; print(kernels.first(20))")
    assert (done.stdout, done.stderr.count("NUMBA_CACHE_DIR")) == ("41\n", 1)


@pytest.mark.long
def test_a_read_only_install_with_no_home_solves_a_deal(tmp_path, deal):
    shutil.copytree(ROOT / "bcdf", tmp_path / "site" / "bcdf", ignore=shutil.ignore_patterns("__pycache__"))
    done = locked_down(tmp_path / "site", "-m", "bcdf", "run", deal, "--out", tmp_path / "out", *QUICK)
    assert (done.returncode, done.stderr.count("NUMBA_CACHE_DIR")) == (0, 1), done.stderr
    assert result_in(tmp_path / "out")["status"] == "solved"


def test_a_private_option_that_numba_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling._PRIVATE_OPTIONS, "_since_removed", True)

    def total(values):
        return values[0] + values[1]

    inner = compiling.summing_helper(total)
    assert compiling.inlined(lambda values: inner(values))(np.array([1.0, 2.0])) == 3


def test_no_other_file_chooses_numbas_options():
    choosing = {
        file.name
        for file in (ROOT / "bcdf").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if getattr(node, "id", getattr(node, "attr", None)) in ("njit", "jit", "vectorize", "guvectorize")
    }
    assert choosing == {"compiling.py"}
