"""Configs for kinds of real hardware, and the published experiments that they describe."""
