"""Steps, plans and predictions as values, and what makes steps valid."""
