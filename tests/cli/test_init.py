import shlex

import pytest

from bcdf.cli.init import EXAMPLES
from bcdf.events import ignore
from bcdf.runs.config import ConfigSource, load_config
from bcdf.runs.inputs import load_model

NAMES = sorted(path.name for path in EXAMPLES.iterdir() if path.is_dir() and path.name != "__pycache__")


@pytest.mark.parametrize("name", NAMES)
def test_each_example_is_listed_and_the_next_command_names_a_config_that_loads(bcdf_command, tmp_path, name):
    assert f"\n  {name} " in bcdf_command("init").out
    done = bcdf_command("init", name, tmp_path / "my deal")
    program, command, config, *out = shlex.split(done.out.splitlines()[2])
    assert (done.code, program, command, out[:2]) == (
        0,
        "bcdf",
        "run",
        ["--out", str(tmp_path / "my deal" / "out")],
    )
    assert load_model(load_config(ConfigSource(config)).problem, ignore).fingerprint
    assert ("\n  bcdf validate " in done.out) == (name in ("cdo", "loans", "portfolio"))


def test_a_users_file_is_never_replaced(bcdf_command, tmp_path):
    assert [bcdf_command("init", "cdo", tmp_path).code for _ in range(2)] == [0, 0]
    (tmp_path / "cdo.toml").unlink()
    (tmp_path / "pool.csv").write_text("mine")
    done = bcdf_command("init", "cdo", tmp_path)
    assert (done.code, "pool.csv already exists" in done.err) == (2, True)
    assert ((tmp_path / "pool.csv").read_text(), (tmp_path / "cdo.toml").exists()) == ("mine", False)


def test_an_unknown_example(bcdf_command, tmp_path):
    assert "Did you mean 'cdo'?" in bcdf_command("init", "CDO", tmp_path).err
