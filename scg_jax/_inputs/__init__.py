"""From what the user typed to arrays and a differentiable function of them."""
