"""What held and purified probes, rounds and delivered pairs show beyond the smoothed series.

A belief of its own takes them, on top of those series. What it has learnt by the end of the log holds for
all of the time, back to the last sudden change. What it had learnt just before a change holds until then.
"""

import math
from collections.abc import Iterable

import msgspec
import numpy as np

from apcd.config import Config
from apcd.core.belief.evidence import Report
from apcd.core.belief.filter import Block, Filter
from apcd.core.belief.learner import Learner
from apcd.core.engine.estimation.sample import alpha_of
from apcd.tools.replay.hindsight import ODDS_TO_BE_AS_DESCRIBED
from apcd.tools.replay.world import Learnt, World, true_options
from apcd.trace_file import Sample


def learn_remainder(config: Config, samples: Iterable[Sample], world: World) -> Learnt:
    belief, tables = world.start_learning(), {one.name: one.table for one in config.requests}
    learner, ended = Learner(belief, true_options(config)), list[tuple[float, list[Block]]]()
    for sample in samples:
        name, now, counts = sample.link, sample.ts, world.observe(sample)
        if not (counts or (sample.kind == "path" and name in tables)):
            continue
        before = belief.filter.snapshot()
        if counts:
            learner.take_sample(name, counts, alpha_of(belief.said[name], counts), now, probes=True)
        else:
            report = msgspec.convert(sample.values, Report)
            learner.take_report(name, report, now, is_path=tables[name] == "path", kept=1.0, learns=True)
        if jumped := [block for block in before.blocks if _has_jumped(block, belief.filter)]:
            ended.append((now, jumped))
    learnt, blocks = Learnt(), list(belief.filter.blocks)
    for since, earlier in reversed([(-math.inf, []), *ended]):
        learnt.append((since, [block for block in blocks if not _is_as_described(block)]))
        replaced = {key for block in earlier for key in block.index}
        blocks = [*earlier, *(block for block in blocks if replaced.isdisjoint(block.index))]
    return learnt if any(blocks for _, blocks in learnt) else []


def _has_jumped(before: Block, now: Filter) -> bool:
    both = zip(before.index, before.rows["jumps"].tolist(), strict=True)
    return any(
        (home := now.homes.get(key)) and home.rows["jumps"][home.index[key]] > was for key, was in both
    )


def _is_as_described(block: Block) -> bool:
    """The odds that all its variables are zero are their density there, over their prior's."""
    sds = block.rows["sd"]
    mean, cov = block.rows["mean"] / sds, block.cov / np.outer(sds, sds)
    log_odds = -0.5 * (mean @ np.linalg.solve(cov, mean) + np.linalg.slogdet(cov)[1])
    return bool(log_odds > math.log(ODDS_TO_BE_AS_DESCRIBED))
