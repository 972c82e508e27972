"""The resolved config, which reruns a run."""

import platform
from importlib.metadata import version

import tomli_w

from jaxfilter.app.config.schema import FORMAT_VERSION, TaskConfig
from jaxfilter.app.errors import InputError

_PACKAGES = ("jaxfilter", "jax", "jaxlib", "optax", "numpy", "scipy", "pandas")


def installed_versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES} | {"python": platform.python_version()}


def resolved_toml(config: TaskConfig) -> bytes:
    """Return every key with its value, defaults included, and the versions now installed."""
    values = config.model_dump(exclude_none=True)
    values |= {"format_version": FORMAT_VERSION, "versions": installed_versions()}
    keys = ["format_version", "task", *config.path_keys, *config.ordered_keys()]
    try:
        return tomli_w.dumps({key: values[key] for key in keys if key in values}).encode()
    except UnicodeEncodeError:
        raise InputError("A path is not valid Unicode, so no config can hold it.") from None


def version_notes(config: TaskConfig) -> list[str]:
    """Say which packages have changed since a run wrote this config."""
    changed = [
        f"{name} {config.versions[name]} (now {now})"
        for name, now in installed_versions().items()
        if config.versions.get(name, now) != now
    ]
    if not changed:
        return []
    return [f"The config was written with {', '.join(changed)}, so results may differ."]
