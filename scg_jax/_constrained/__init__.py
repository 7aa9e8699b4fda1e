"""Constraints, by the method of multipliers: the one solver minimises an augmented Lagrangian."""
