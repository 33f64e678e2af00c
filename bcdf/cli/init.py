"""bcdf init"""

import argparse
import shlex
import tomllib
from pathlib import Path

from bcdf.cli.session import Session
from bcdf.errors import InputError, suggestion
from bcdf.report import REPORT

EXAMPLES = Path(__file__).parent.parent / "examples"


def init_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example; leave it out to list them")
    parser.add_argument("folder", nargs="?", metavar="DIR", help="where to write it (default: NAME)")


def init_command(arguments: argparse.Namespace, session: Session) -> int:
    """Write a commented example with its inputs."""
    configs = {path.stem: path for path in sorted(EXAMPLES.glob("*/*.toml")) if path.stem == path.parent.name}
    if arguments.name is None:
        width = max(map(len, configs), default=0)
        lines = [f"  {name:<{width}}  {_description(config)}" for name, config in configs.items()]
        session.say("\n".join(["Write one of these with `bcdf init NAME DIR`:", *lines]))
        return 0
    if arguments.name not in configs:
        nearest = suggestion(arguments.name, configs)
        raise InputError(
            f"There is no example {arguments.name!r}.{nearest} The examples are {', '.join(configs)}."
        )
    config, folder = configs[arguments.name], Path(arguments.folder or arguments.name).expanduser()
    names = _copy(config.parent, folder)
    out = _argument(folder / "out")
    commands = [["bcdf", "run", _argument(folder / config.name), "--out", out]]
    keys = tomllib.loads(config.read_text(encoding="utf-8"))
    if keys["kind"] == "cdo" or any("holdout" in table for table in keys["data"].values()):
        commands.append(["bcdf", "validate", out])
    steps = "".join(f"  {shlex.join(command)}\n" for command in commands)
    report = folder / "out" / REPORT
    session.say(f"Wrote {', '.join(names)} in {folder}. Solve it with:\n\n{steps}\nThen open {report}.")
    return 0


def _description(config: Path) -> str:
    first = config.read_text(encoding="utf-8").partition("\n")[0]
    return first.lstrip("# ") if first.startswith("#") else ""


def _argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def _copy(example: Path, folder: Path) -> list[str]:
    """Copy every file, or none if one of them would replace something else."""
    if "://" in str(folder) or str(folder).startswith("s3:"):
        raise InputError("An example is written to a local folder, not to a URL.")
    paths = sorted(path for path in example.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    contents = {path.relative_to(example).as_posix(): path.read_bytes() for path in paths}
    present = [name for name in contents if (folder / name).exists() or (folder / name).is_symlink()]
    for name in present:
        file = folder / name
        if not file.is_file() or file.read_bytes() != contents[name]:
            raise InputError(f"{file} already exists, so nothing was written. Choose another folder.")
    for name in sorted(contents.keys() - present):
        try:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{folder} cannot be made a folder: a file is in the way.") from None
        (folder / name).write_bytes(contents[name])
    return list(contents)
