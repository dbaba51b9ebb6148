"""The three kinds of plan."""

from apcd.core.plans.cv import CVPlan
from apcd.core.plans.ghz import GHZPlan
from apcd.core.plans.plan import Plan

AnyPlan = Plan | GHZPlan | CVPlan
