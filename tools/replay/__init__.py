"""Scoring of control policies on recorded telemetry."""
