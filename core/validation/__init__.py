"""Whether an input can be used, and the errors that say why not."""
