"""Continuous-variable entanglement over one link."""
