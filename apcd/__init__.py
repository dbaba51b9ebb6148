"""The adaptive purification controller for quantum networks.

The names in ``__all__`` and those of ``apcd.protocol`` are the public API. They load on first use,
so that a node which imports only ``apcd.protocol`` never loads the planner.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apcd.controller import APCController
    from apcd.core.cv.request import CVRequest
    from apcd.core.ghz.request import GHZRequest
    from apcd.core.network.link import Link
    from apcd.core.network.node import Node
    from apcd.core.network.options import PlannerOptions
    from apcd.core.network.request import PathRequest
    from apcd.core.plans.cv import CVPlan
    from apcd.core.plans.ghz import GHZPlan
    from apcd.core.plans.plan import Generate, Plan, Prediction, Purify, Swap
    from apcd.core.validation.errors import ApcdError, InputError

# Python started in a checkout finds this folder before the installed package, and here `core`,
# `protocol` and `tools` lie beside it.
_checkout = Path(__file__).parent.parent
if not (_checkout / "apcd" / "core").is_dir() and (_checkout / "core").is_dir():
    __path__.append(str(_checkout))

_HOMES = {
    "APCController": "apcd.controller",
    "ApcdError": "apcd.core.validation.errors",
    "CVPlan": "apcd.core.plans.cv",
    "CVRequest": "apcd.core.cv.request",
    "GHZPlan": "apcd.core.plans.ghz",
    "GHZRequest": "apcd.core.ghz.request",
    "Generate": "apcd.core.plans.plan",
    "InputError": "apcd.core.validation.errors",
    "Link": "apcd.core.network.link",
    "Node": "apcd.core.network.node",
    "PathRequest": "apcd.core.network.request",
    "Plan": "apcd.core.plans.plan",
    "PlannerOptions": "apcd.core.network.options",
    "Prediction": "apcd.core.plans.plan",
    "Purify": "apcd.core.plans.plan",
    "Swap": "apcd.core.plans.plan",
}

__all__ = [
    "APCController",
    "ApcdError",
    "CVPlan",
    "CVRequest",
    "GHZPlan",
    "GHZRequest",
    "Generate",
    "InputError",
    "Link",
    "Node",
    "PathRequest",
    "Plan",
    "PlannerOptions",
    "Prediction",
    "Purify",
    "Swap",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'apcd' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
