"""How messages get in and out, and who may send them."""
