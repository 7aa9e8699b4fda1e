"""One solve as a pytree: how it is built from the user's call, and what it returns."""
