"""The commands that write and check a store of scenarios: bcdf simulate, bcdf import and bcdf verify."""

import argparse
from typing import TYPE_CHECKING

from bcdf.cli.session import Session, add_config, add_table_format, config_source, table_format

if TYPE_CHECKING:
    from bcdf.scenarios.store import Store


def simulate_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, "STORE", "the new store")


def simulate_command(arguments: argparse.Namespace, session: Session) -> int:
    """Write a config's scenarios, simulated or read from its file, as a Zarr store."""
    from bcdf import files
    from bcdf.engine.launch import open_engine
    from bcdf.runs.config import load_config
    from bcdf.runs.inputs import load_model
    from bcdf.scenarios.store import Store

    config = load_config(config_source(arguments))
    model = load_model(config.problem, session.emit)
    location = files.absolute(arguments.out)
    with open_engine(config.cluster) as engine:
        engine.check(folder=location)
        model.write_scenarios(location, engine, session.emit)
    session.say(f"Wrote {arguments.out}: {_describe_store(Store.open(location))}")
    return 0


def import_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV, xlsx, Parquet or .npy, with a row per scenario"
    )
    parser.add_argument("--out", required=True, metavar="STORE", help="the new store: a path or an s3:// URL")
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="import only these columns")
    add_table_format(parser)


def import_command(arguments: argparse.Namespace, session: Session) -> int:
    """Convert a table of scenarios to a Zarr store, in bounded memory."""
    from bcdf.scenarios.importing import import_table

    options = table_format(arguments)
    store = import_table(
        arguments.file, arguments.out, columns=arguments.columns, options=options, emit=session.emit
    )
    session.say(f"Wrote {arguments.out}: {_describe_store(store)}")
    return 0


def verify_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a path or an s3:// URL")


def verify_command(arguments: argparse.Namespace, session: Session) -> int:
    """Check every chunk of a store."""
    from bcdf.scenarios.store import verify_store

    store = verify_store(arguments.store, session.emit)
    session.say(f"{arguments.store} is whole: {_describe_store(store)}")
    return 0


def _describe_store(store: "Store") -> str:
    from bcdf.report.exhibits import counted

    return (
        f"{counted(store.count, 'scenario')}{' with probabilities' if store.weighted else ''}, "
        f"{counted(len(store.names), 'column')}, {counted(store.chunk_count, 'chunk')}.\n"
        f"Digest: {store.digest}"
    )
