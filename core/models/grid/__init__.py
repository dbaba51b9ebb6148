"""The operational model for one pair at a time, worked out on a grid of arrival times."""
