"""What the solver learns of the Hessian, and the test of a minimum that rests on it."""
