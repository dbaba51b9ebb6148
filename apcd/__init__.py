"""The adaptive purification controller for quantum networks.

The names in ``__all__`` and those of ``apcd.protocol`` are the public API.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from apcd.lazy import exports

if TYPE_CHECKING:
    from apcd.controller import APCController as APCController
    from apcd.core.models.cv.request import CVRequest as CVRequest
    from apcd.core.models.ghz.request import GHZRequest as GHZRequest
    from apcd.core.network.link import Link as Link
    from apcd.core.network.node import Node as Node
    from apcd.core.network.options import PlannerOptions as PlannerOptions
    from apcd.core.network.request import PathRequest as PathRequest
    from apcd.core.network.resource import Resource as Resource
    from apcd.errors import ApcdError as ApcdError, InputError as InputError
    from apcd.protocol.plans.cv import CVPlan as CVPlan
    from apcd.protocol.plans.ghz import GHZPlan as GHZPlan
    from apcd.protocol.plans.plan import Plan as Plan, Prediction as Prediction
    from apcd.protocol.plans.steps import Generate as Generate, Purify as Purify, Swap as Swap

# Python started in a checkout finds this folder before the installed package, and here `core`,
# `protocol` and `tools` lie beside it.
_checkout = Path(__file__).parent.parent
if not (_checkout / "apcd" / "core").is_dir() and (_checkout / "core").is_dir():
    __path__.append(str(_checkout))

__all__, __getattr__ = exports(
    __name__,
    {
        "controller": "APCController",
        "core.models.cv.request": "CVRequest",
        "core.models.ghz.request": "GHZRequest",
        "core.network.link": "Link",
        "core.network.node": "Node",
        "core.network.options": "PlannerOptions",
        "core.network.request": "PathRequest",
        "core.network.resource": "Resource",
        "errors": "ApcdError InputError",
        "protocol.plans.cv": "CVPlan",
        "protocol.plans.ghz": "GHZPlan",
        "protocol.plans.plan": "Plan Prediction",
        "protocol.plans.steps": "Generate Purify Swap",
    },
)


def __dir__() -> list[str]:
    return __all__
