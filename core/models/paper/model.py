"""The paper's model behind the models' interface."""

from collections.abc import Callable, Sequence

import numpy as np

from apcd.core.kernels.records import Indices, new_rows
from apcd.core.models.figures import Figures
from apcd.core.models.paper import tallies
from apcd.core.models.paper.choices import chain_choices
from apcd.core.models.paper.maximum import Time
from apcd.core.models.paper.tallies import Choices, Tallies, TallyRow
from apcd.core.models.path import PathModel, route_obstacle
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table
from apcd.errors import InputError
from apcd.protocol.plans.steps import Step
from apcd.protocol.plans.tree import Tree


class PaperModel(PathModel):
    def __init__(self, route: Route, tree: Tree, options: PlannerOptions) -> None:
        if tree.streams or max(tree.modes.values()) > 1:
            raise InputError('the paper\'s model has no streams and no modes; use model = "operational"')
        super().__init__(route, tree, options)
        if not route_obstacle(route):  # Its search knows nothing of a device's limits.
            self._lacking = None
        self._figures = chain_rater(tree.steps, options)

    def figures(self, table: Table) -> Figures:
        return self._figures(table)


def chain_rater(steps: Sequence[Step], options: PlannerOptions) -> Callable[[Table], Figures]:
    """For steps that are known to be well-formed. Checking a long path's takes as long as the search."""
    own, ending = chain_choices(steps)
    choices, endings = np.array([own], dtype=np.uint8), np.array([ending])
    return lambda table: paper_figures(
        finish_tallies(table, tally_choices(table, choices, options.generation_time), endings), 0, options
    )


def tally_choices(table: Table, choices: Choices, generation_time: str) -> Tallies:
    ready, generation = new_rows(TallyRow, len(choices)), tallies.GENERATION_TIMES.index(generation_time)
    tallies.tally_links(table, choices, generation, new_rows(Time, len(table)), ready)
    return ready


def finish_tallies(table: Table, ready: Tallies, endings: Indices) -> Tallies:
    finished = new_rows(TallyRow, len(ready))
    tallies.finish(table, ready, endings, finished)
    return finished


def paper_figures(finished: Tallies, row: int, options: PlannerOptions) -> Figures:
    state, time_s, log_success, raw_pairs, worst_link, _ = finished.item(row)
    return Figures(
        state, time_s, raw_pairs, log_success=log_success, counts=worst_link >= options.min_link_fidelity
    )
