"""The embedded server's first database, made in half the time that Prefect takes and in one transaction."""

import sqlite3
import warnings
from contextlib import closing, suppress
from pathlib import Path

from alembic.migration import MigrationContext
from alembic.operations import Operations
from alembic.script import ScriptDirectory
from prefect.server.database import provide_database_interface
from sqlalchemy import create_engine, make_url


def create_database() -> None:
    """Create Prefect's SQLite file, if it is missing. Any other database, and any fault, is left to Prefect.

    Prefect would hand each of its migrations' thousands of statements to another thread. It would also leave
    half a database if it were killed, and it cannot finish one.
    """
    url = make_url(provide_database_interface().database_config.connection_url)
    file = Path(url.database or "")
    if url.get_backend_name() != "sqlite" or not file.is_absolute() or file.exists():
        return
    with suppress(Exception), closing(sqlite3.connect(":memory:")) as memory:
        _migrate(memory)
        if not file.exists():  # Prefect's own server may have started meanwhile
            with closing(sqlite3.connect(file)) as disk:
                memory.backup(disk)


def _migrate(database: sqlite3.Connection) -> None:
    prefect = provide_database_interface()
    versions = prefect.orm.versions_dir
    scripts = ScriptDirectory(versions.parent, version_locations=[versions])
    options = {"target_metadata": prefect.Base.metadata, "transactional_ddl": True}
    with create_engine("sqlite://", creator=lambda: database).connect() as connection:
        context = MigrationContext.configure(connection, opts=options)
        with Operations.context(context), warnings.catch_warnings(action="ignore"):
            for revision in reversed(list(scripts.walk_revisions())):
                with context.begin_transaction():
                    revision.module.upgrade()
        context.stamp(scripts, "head")
        connection.commit()
