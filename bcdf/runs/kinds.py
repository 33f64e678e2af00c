"""The kinds of config, by the value of their `kind` key."""

from importlib import import_module

from bcdf.errors import InputError, suggestion
from bcdf.events import Emit
from bcdf.model import Model, ModelConfig

# Imported on demand, so that a run pays for its own kind only.
KINDS = {
    "cdo": ("bcdf.cdo.config", "CdoConfig"),
    "general": ("bcdf.general.config", "GeneralConfig"),
}


def config_class(kind: str) -> type[ModelConfig]:
    if kind not in KINDS:
        raise InputError(f"kind: {kind!r} is not one of {', '.join(KINDS)}.{suggestion(kind, KINDS)}")
    module, name = KINDS[kind]
    found: type[ModelConfig] = getattr(import_module(module), name)
    return found


def load_model(config: ModelConfig, emit: Emit) -> Model:
    """Read and check the config's small inputs. No scenario is simulated or imported yet."""
    model: Model = import_module(f"bcdf.{config.kind}.model").load_model(config, emit)
    return model
