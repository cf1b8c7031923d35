"""Methods that move one thawed packet."""
