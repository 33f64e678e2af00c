import ast
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from bcdf.engine import compiling
from tests.runs.deals import QUICK, answer, result_in, run_process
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


def call_kernels(folder, before=""):
    """The kernels' values, how many of them were compiled, and what was said, in a new process."""
    code = (
        f"import kernels; {before}\n"
        "values = kernels.first(20), kernels.first(0.25), kernels.second(7)\n"
        "print(*values, sum(len(k.stats.cache_misses) for k in (kernels.first, kernels.second)))"
    )
    variables = {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(ROOT)}
    environment = {**os.environ, **variables, "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


@pytest.mark.slow
def test_a_damaged_cache_costs_one_compilation(tmp_path):
    def with_a_hole(content):
        machine_code = content.index(b"ELF" if sys.platform == "linux" else b"kernels")
        return content[: machine_code + 64] + bytes(256) + content[machine_code + 320 :]

    (tmp_path / "kernels.py").write_text(KERNELS)
    assert call_kernels(tmp_path) == ("41 1.5 7 3", "")
    damages = [lambda content: b"", lambda content: content[: len(content) // 2], with_a_hole]
    cached = [file for file in (tmp_path / "cache").rglob("*") if file.is_file()]
    for file, damage in zip(cached, damages, strict=True):
        file.write_bytes(damage(file.read_bytes()))
    assert call_kernels(tmp_path) == ("41 1.5 7 3", "")
    assert call_kernels(tmp_path) == ("41 1.5 7 0", "")


@pytest.mark.slow
def test_a_full_cache_costs_a_compilation_and_never_brings_back_older_code(tmp_path):
    # Numba's index would fit in this, and its code would not.
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    (tmp_path / "kernels.py").write_text(KERNELS)
    call_kernels(tmp_path)
    (tmp_path / "kernels.py").write_text(KERNELS.replace("2 * number", "3 * number"))
    values, said = call_kernels(tmp_path, before=full)
    assert (values, said.count("\n"), str(tmp_path / "cache") in said) == ("61 1.75 7 3", 1, True)
    assert call_kernels(tmp_path) == ("61 1.75 7 3", "")


@pytest.mark.long
def test_a_deal_is_solved_after_a_power_cut_has_emptied_the_cache(tmp_path, deal):
    cache = tmp_path / "cache"
    for out in "before", "after":
        for file in cache.rglob("*.nb?"):
            file.write_bytes(b"")
        done = run_process("run", deal, "--out", tmp_path / out, *QUICK, NUMBA_CACHE_DIR=str(cache))
        assert done.code == 0, done.err
    assert answer(result_in(tmp_path / "after")) == answer(result_in(tmp_path / "before"))
    assert min(file.stat().st_size for file in cache.rglob("*.nb?")) > 0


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
