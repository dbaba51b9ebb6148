"""The compiled inner loops of prediction and search."""
