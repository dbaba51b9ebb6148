"""Public names that load on first use: a node never loads the planner, nor the planner the sockets."""

from collections.abc import Callable
from importlib import import_module


def exports(package: str, homes: dict[str, str]) -> tuple[list[str], Callable[[str], object]]:
    """A package's ``__all__`` and ``__getattr__``. ``homes`` has each module's names, parted by spaces."""
    modules = {name: f"{package}.{module}" for module, names in homes.items() for name in names.split()}

    def load(name: str) -> object:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(modules[name]), name)

    return sorted(modules), load
