"""A store's manifest: the `bcdf` attribute of its Zarr group. It is written last, with its own digest."""

import json
from collections.abc import Sequence
from typing import Any

from bcdf import files
from bcdf.errors import DamagedDataError, InputError
from bcdf.scenarios.layout import Layout

FORMAT_VERSION = 1
MANIFEST = "zarr.json"
UNFINISHED = "bcdf-unfinished"  # there from before the first chunk until after the manifest


def store_digest(layout: Layout, chunk_digests: Sequence[Sequence[str]]) -> str:
    """A digest of the content: the same for the same scenarios, wherever and however they were written."""
    return files.json_digest([layout.kind, layout.names, layout.dtype, layout.count, chunk_digests])


def write_manifest(location: str, fields: dict[str, Any]) -> None:
    manifest = {"format_version": FORMAT_VERSION, **fields}
    manifest["manifest_digest"] = files.json_digest(manifest)
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"bcdf": manifest}}
    files.write_atomic(files.join(location, MANIFEST), json.dumps(group, indent=1) + "\n")


def read_manifest(location: str) -> dict[str, Any]:
    """The checked manifest, or an error that says what is at the location instead."""
    shown = files.redact(location)
    damaged = DamagedDataError(
        f"{shown}: the manifest {MANIFEST} is damaged. Delete the store and write it again."
    )
    try:
        group = json.loads(files.read_bytes(files.join(location, MANIFEST)))
    except (FileNotFoundError, NotADirectoryError):
        raise _why_no_manifest(location) from None
    except PermissionError:
        raise InputError(f"{shown}: no permission to read the store.") from None
    except ValueError as error:
        raise error if isinstance(error, InputError) else damaged from None
    try:
        manifest = dict(group["attributes"]["bcdf"])
    except (KeyError, TypeError, ValueError):
        if _has_our_chunks(location):
            raise damaged from None
        raise InputError(
            f"{shown} is Zarr data, but not a bcdf scenario store: it has no manifest."
        ) from None
    version = manifest.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{shown}: the store has format version {version}, and this bcdf reads up to {FORMAT_VERSION}. "
            "Upgrade bcdf."
        )
    is_group = (group.get("zarr_format"), group.get("node_type")) == (3, "group")
    if not is_group or manifest.pop("manifest_digest", None) != files.json_digest(manifest):
        raise damaged
    return manifest


def _has_our_chunks(location: str) -> bool:
    return {"c", "zarr.json"} <= set(files.list_names(files.join(location, "values")))


def _why_no_manifest(location: str) -> InputError:
    shown = files.redact(location)
    if UNFINISHED in files.list_names(location):
        return DamagedDataError(
            f"{shown}: the store is half-written: its writer was stopped, or is still at work. "
            "The command that wrote it will finish it."
        )
    if _has_our_chunks(location):
        return DamagedDataError(
            f"{shown}: the manifest {MANIFEST} is missing. Delete the store and write it again."
        )
    if not files.exists(location):
        return InputError(f"{shown}: there is no such store.")
    what = "folder" if files.is_folder(location) else "file"
    return InputError(f"{shown} is a {what} that is not a scenario store.")
