"""The config: one schema, read from one YAML file and AUTOSLO_* variables."""

from autoslo_runtime.settings.loader import load_settings, parse_settings
from autoslo_runtime.settings.root import Settings

__all__ = ["Settings", "load_settings", "parse_settings"]
