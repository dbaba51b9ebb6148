"""One belief about the hardware: how far it is from what the config and the instruments say."""
