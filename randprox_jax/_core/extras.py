"""Importing what an extra provides, when it is first needed."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """The module, or an ImportError of one line that names what to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        message = (
            f"This needs {module.split('.')[0]}: install randprox-jax with the extra [{extra}]."
        )
        raise ImportError(message) from None
