"""A rehearsal: the engine, the node runtimes and virtual devices together, on the virtual clock."""
