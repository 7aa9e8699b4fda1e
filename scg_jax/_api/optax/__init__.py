"""The solver as an optax transformation."""
