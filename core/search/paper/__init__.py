"""The best steps under the paper's model."""
