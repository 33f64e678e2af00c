"""bcdf verify"""

import argparse
from typing import TYPE_CHECKING

from bcdf.cli.session import Session

if TYPE_CHECKING:
    from bcdf.scenarios.store import Store

SUMMARY = "Check every chunk of a store."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a path or an s3:// URL")


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from bcdf.scenarios.store import verify_store

    store = verify_store(arguments.store, session.emit)
    session.say(f"{arguments.store} is whole: {describe_store(store)}")
    return 0


def describe_store(store: "Store") -> str:
    def counted(count: int, thing: str) -> str:
        return f"{count:,} {thing}{'' if count == 1 else 's'}"

    return (
        f"{counted(store.count, 'scenario')}{' with probabilities' if store.weighted else ''}, "
        f"{counted(len(store.names), 'column')}, {counted(store.chunk_count, 'chunk')}.\n"
        f"Digest: {store.digest}"
    )
