"""How far to go along a direction: the first step size, and the Wolfe line search."""
