import subprocess
import sys

import pytest

from bcdf.cli.main import COMMANDS
from bcdf.version import __version__
from tests.runs.deals import QUICK, run_process


@pytest.mark.slow
def test_the_version_as_a_module():
    assert run_process("--version") == (0, f"bcdf {__version__}\n", "")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(bcdf_command, command):
    done = bcdf_command(command, "--help")
    assert (done.code, done.out.startswith(f"usage: bcdf {command}")) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "bcdf init cdo"),
        ("rnu", "Did you mean 'run'?"),
        ("run deal.toml", "required: --out"),
        ("run deal.toml --out out --worker 2", "Did you mean '--workers'?"),
        ("run deal.toml --out out --workers 0", "1 or more"),
        ("run deal.toml --out out --workers 2 --scheduler 127.0.0.1:1", "not allowed with"),
        ("run deal.toml --out out --set 80", "expected KEY=VALUE"),
    ],
)
def test_a_mistaken_command_line(bcdf_command, arguments, message):
    done = bcdf_command(*arguments.split())
    assert (done.code, done.out) == (2, "")
    assert message in " ".join(done.err.split())


def test_bad_input_gets_one_line_and_no_folder(bcdf_command, deal, tmp_path):
    command = ("run", deal, "--out", tmp_path / "out", "--set", "pool.max_wieght=1")
    done = bcdf_command(*command)
    assert (done.code, done.out, done.err.count("\n"), (tmp_path / "out").exists()) == (2, "", 1, False)
    assert "Traceback" in bcdf_command(*command, "--debug").err
    assert "Traceback" in bcdf_command("--debug", *command).err


def test_an_unexpected_error_has_no_traceback(bcdf_command, monkeypatch):
    monkeypatch.setattr("bcdf.scenarios.store.verify_store", lambda *_: 1 / 0)
    done = bcdf_command("verify", "store")
    assert (done.code, "ZeroDivisionError" in done.err, "Traceback" in done.err) == (1, True, False)


@pytest.mark.slow
def test_a_command_imports_only_what_it_needs(deal, tmp_path):
    script = (
        "import sys; from bcdf.cli.main import main\n"
        "main(['init']); assert not {'numpy', 'pydantic'} & sys.modules.keys()\n"
        "assert main(sys.argv[1:]) == 0; assert not {'prefect', 'distributed'} & sys.modules.keys()"
    )
    command = ["run", deal, "--out", tmp_path / "out", "--set", "structure.risk=bpoe", *QUICK]
    done = subprocess.run([sys.executable, "-c", script, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
