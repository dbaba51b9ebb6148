"""The paper's own bookkeeping."""
