"""The adaptive purification controller for quantum networks.

The names in ``__all__`` and those of ``apcd.protocol`` are the public API. They load on first use,
so that a node which imports only ``apcd.protocol`` never loads the planner.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apcd.controller import APCController
    from apcd.core.cv.plan import CVPlan
    from apcd.core.cv.request import CVRequest
    from apcd.core.errors import ApcdError, InputError
    from apcd.core.ghz.plan import GHZPlan
    from apcd.core.ghz.request import GHZRequest
    from apcd.core.link import Link
    from apcd.core.options import PlannerOptions
    from apcd.core.plan import Generate, Plan, Prediction, Purify, Swap
    from apcd.core.request import PathRequest

# Python started in a checkout finds this folder before the installed package, and here `core`,
# `protocol` and `tools` lie beside it.
_checkout = Path(__file__).parent.parent
if not (_checkout / "apcd" / "core").is_dir() and (_checkout / "core").is_dir():
    __path__.append(str(_checkout))

_HOMES = {
    "APCController": "apcd.controller",
    "ApcdError": "apcd.core.errors",
    "CVPlan": "apcd.core.cv.plan",
    "CVRequest": "apcd.core.cv.request",
    "GHZPlan": "apcd.core.ghz.plan",
    "GHZRequest": "apcd.core.ghz.request",
    "Generate": "apcd.core.plan",
    "InputError": "apcd.core.errors",
    "Link": "apcd.core.link",
    "PathRequest": "apcd.core.request",
    "Plan": "apcd.core.plan",
    "PlannerOptions": "apcd.core.options",
    "Prediction": "apcd.core.plan",
    "Purify": "apcd.core.plan",
    "Swap": "apcd.core.plan",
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
