"""How the next direction, d+ = -theta h + beta d, comes from the new gradient.

h is the gradient itself, a preconditioner applied to it, or a limited-memory matrix applied to it.
"""
