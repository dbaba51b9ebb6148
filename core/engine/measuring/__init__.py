"""Measuring on purpose: how much a doubt is worth, what the nodes are asked, and what can be vouched for."""
