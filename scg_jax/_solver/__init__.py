"""The state machine, as pure stage functions and the loop that drives them."""
