"""Where the model of a path's steps is chosen."""

from collections.abc import Sequence

from apcd.core.models.grid.model import GridModel
from apcd.core.models.paper.model import PaperModel
from apcd.core.models.path import PathModel
from apcd.core.models.stream.model import StreamModel
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.protocol.plans.steps import Step


def path_model(route: Route, steps: Sequence[Step], options: PlannerOptions) -> PathModel:
    """Raises ``InputError``, naming the step, if the plan is ill-formed or the model cannot rate it."""
    tree = route.tree(steps)
    model = PaperModel if options.model == "paper" else StreamModel if tree.streams else GridModel
    return model(route, tree, options)
