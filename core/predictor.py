"""An import path that programs written for version 0.1 use."""

from apcd.core.evaluation.predictor import Predictor

__all__ = ["Predictor"]
