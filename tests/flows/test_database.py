import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from tests.shared import ROOT

pytestmark = pytest.mark.slow

OURS = ("-c", "from bcdf.flows.database import create_database; create_database()")
PREFECTS = ("-m", "prefect", "server", "database", "upgrade", "--yes")


def python(arguments, home, **variables):
    home.mkdir(exist_ok=True)
    environment = {**os.environ, "PREFECT_HOME": str(home), **variables}
    subprocess.run([sys.executable, *arguments], cwd=ROOT, env=environment, check=True)


def content(home):
    """The clauses of each statement of a dump. Alembic writes a table's constraints in no fixed order."""
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        return sorted(sorted(re.split(r",? *\n", statement)) for statement in database.iterdump())


def test_the_database_is_the_one_that_prefect_makes(tmp_path):
    python(OURS, tmp_path / "ours")
    python(PREFECTS, tmp_path / "prefects")
    assert content(tmp_path / "ours") == content(tmp_path / "prefects") != []


def test_a_database_that_exists_is_left_alone(tmp_path):
    own = tmp_path / "own.db"
    own.write_bytes(b"")
    python(OURS, tmp_path, PREFECT_SERVER_DATABASE_CONNECTION_URL=f"sqlite+aiosqlite:///{own}")
    assert (own.read_bytes(), (tmp_path / "prefect.db").exists()) == (b"", False)
