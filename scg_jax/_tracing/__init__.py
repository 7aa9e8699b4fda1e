"""From a function of the user's to a graph that holds none of its data."""
