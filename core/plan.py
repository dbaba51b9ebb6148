"""An import path that programs written for version 0.1 use."""

from apcd.core.plans.plan import Plan

__all__ = ["Plan"]
