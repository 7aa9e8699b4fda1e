"""Direction rules, and the constants that they give the line search."""
