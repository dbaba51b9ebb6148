"""Which route a request takes, and its share of the links."""
