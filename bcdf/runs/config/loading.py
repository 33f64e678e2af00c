"""A config file, read, overridden and checked."""

import codecs
import dataclasses
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

from pydantic import BaseModel, ValidationError, create_model

from bcdf import files
from bcdf.engine.options import ClusterOptions
from bcdf.errors import InputError, suggestion
from bcdf.model import ModelConfig, Section
from bcdf.runs.config.explain import explain
from bcdf.runs.config.overrides import apply_overrides
from bcdf.runs.kinds import config_class

Schema = TypeVar("Schema", bound=BaseModel)

_LARGEST_FILE = 16 << 20


@dataclass(frozen=True)
class ConfigSource:
    """A config file with the changes that a command or a deployment makes to it."""

    file: str
    overrides: Mapping[str, Any] = field(default_factory=dict)
    workers: int | None = None  # either of these two replaces both in the [cluster] table
    scheduler: str | None = None
    data: Mapping[str, Any] | None = None  # stands for the file's content, and `file` only names it


@dataclass(frozen=True)
class Config:
    problem: ModelConfig
    cluster: ClusterOptions


def load_config(source: ConfigSource) -> Config:
    data, folder = read_source(source)
    return check_config(data, source, folder)


def read_source(source: ConfigSource) -> tuple[Mapping[str, Any], str]:
    """The data of a config before its overrides, and the folder that its paths are relative to."""
    if source.data is not None:
        return source.data, str(Path.cwd())
    data, file = read_toml(source.file), files.absolute(source.file)
    return data, file.rpartition("/")[0] if files.is_remote(file) else str(Path(file).parent)


def check_config(given: Mapping[str, Any], source: ConfigSource, folder: str) -> Config:
    """The data of a config, with the changes that `source` makes. Its paths are relative to `folder`."""
    data = apply_overrides(given, source.overrides)
    try:
        cluster = _cluster_options(data.pop("cluster", {}), source, folder)
        return Config(check_problem(data, folder), cluster)
    except InputError as error:
        changed = [key for key in source.overrides if key in str(error)]
        origin = f"{source.file} with --set {changed[0]}" if changed else source.file
        raise InputError(f"{origin}: {error}") from None


def check_problem(data: Mapping[str, Any], folder: str) -> ModelConfig:
    """The config of whichever kind `data` names. Its paths are relative to `folder`."""
    if not isinstance(data.get("kind"), str):
        raise InputError('kind is missing or is not text. Begin the file with a line such as kind = "cdo".')
    schema = config_class(data["kind"])
    for key in data.keys() - schema.model_fields.keys():
        if suggestion(key, [*schema.model_fields, "cluster"]) == suggestion("cluster", ["cluster"]):
            raise InputError(f"unknown key {key}. Did you mean 'cluster'?")
    return _checked(schema, data, folder)


def read_toml(file: str) -> dict[str, Any]:
    try:
        with files.open_binary(file) as stream:
            content = stream.read(_LARGEST_FILE + 1)
    except FileNotFoundError:
        configs = [path.name for path in Path(file).parent.glob("*.toml")]
        raise InputError(
            f"{file}: there is no such config file.{suggestion(Path(file).name, configs)}"
        ) from None
    except IsADirectoryError:
        inside = sorted(Path(file).glob("*.toml"))
        advice = f", such as {inside[0]}" if inside else ""
        raise InputError(f"{file} is a folder. Give a config file{advice}.") from None
    except (PermissionError, NotADirectoryError) as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{file} is too large to be a config file.")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{file}, line {line}: this is not UTF-8 text. Save the config as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        backslash = "\\" in str(error) or "hex value" in str(error)
        advice = " Write a path with forward slashes, or in 'single quotes'." if backslash else ""
        raise InputError(f"{file} is not valid TOML: {error}.{advice}") from None


def _checked(schema: type[Schema], data: Mapping[str, Any], folder: str) -> Schema:
    try:
        return schema.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise InputError(explain(error, schema, data)) from None


def _cluster_options(table: Any, source: ConfigSource, folder: str) -> ClusterOptions:
    given: dict[str, Any] = {}
    if table != {}:
        types = get_type_hints(ClusterOptions)
        fields: dict[str, Any] = {
            f.name: (types[f.name], f.default) for f in dataclasses.fields(ClusterOptions)
        }
        section = create_model("ClusterSection", __base__=Section, **fields)
        holder = create_model("ClusterHolder", __base__=Section, cluster=(section, ...))
        given = _checked(holder, {"cluster": table}, folder).model_dump(exclude_unset=True)["cluster"]
    for key, path in given.items():
        if key.startswith("tls_"):
            given[key] = str(Path(folder, Path(path).expanduser()))
    if source.workers is not None or source.scheduler is not None:
        given |= {"workers": source.workers, "scheduler": source.scheduler}
    return ClusterOptions(**given)
