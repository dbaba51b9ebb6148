"""Physics, cost models, planners and re-plan decisions. No I/O and no clock."""
