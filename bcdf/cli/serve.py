"""bcdf serve"""

import argparse
from contextlib import suppress

from bcdf.cli.session import Session, add_config, add_keep_stores, config_source

SUMMARY = "Recompute on a schedule on this machine, under Prefect, until stopped."


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"expected a port from 0 to 65535, not {text!r}")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, "DIR", "the folder for the dated runs and `latest`")
    parser.add_argument("--cron", default="0 6 * * 1-5", help='the schedule (default: "%(default)s")')
    parser.add_argument("--timezone", default="UTC", metavar="ZONE", help="its time zone (default: UTC)")
    parser.add_argument(
        "--port",
        type=_port,
        default=4200,
        help="of the Prefect server on 127.0.0.1, if PREFECT_API_URL is unset (default: 4200; 0: any)",
    )
    parser.add_argument("--name", help="of the deployments, where one Prefect server has several deals")
    add_keep_stores(parser)


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from bcdf.flows.serve import Schedule, serve

    name = arguments.name or "recompute"

    def ready(url: str) -> None:
        session.say(
            f"Recomputing {arguments.config} into {arguments.out} "
            f'at "{arguments.cron}" ({arguments.timezone}).\n'
            f"Prefect is at {url.removesuffix('/api')}. Ctrl-C stops serving. To recompute now:\n\n"
            f"  PREFECT_API_URL={url} prefect deployment run bcdf-recompute/{name}\n"
        )

    schedule = Schedule(arguments.cron, arguments.timezone, arguments.keep_stores, arguments.name)
    with suppress(KeyboardInterrupt):  # the way to end it
        serve(config_source(arguments), arguments.out, schedule, arguments.port, session.emit, ready)
    return 0
