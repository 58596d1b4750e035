"""The kinds of study: one module each, which defines `KIND`."""

import importlib
import pkgutil

from nashgrid.datasets.schema import Kind


def kind_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def find_kind(name: str) -> Kind:
    return importlib.import_module(f"{__name__}.{name}").KIND
