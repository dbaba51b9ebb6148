"""How the hot loops are compiled and cached, and the records that they read."""
