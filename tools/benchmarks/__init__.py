"""Measurements of speed and plan quality."""
