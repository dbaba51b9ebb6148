"""The three kinds of plan."""

from apcd.protocol.plans.cv import CVPlan
from apcd.protocol.plans.ghz import GHZPlan
from apcd.protocol.plans.plan import Plan

AnyPlan = Plan | GHZPlan | CVPlan
