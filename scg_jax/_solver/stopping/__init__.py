"""When to stop: the tolerance and the limits, the noise in f, and stalls."""
