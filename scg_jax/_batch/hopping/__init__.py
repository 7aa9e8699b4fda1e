"""Basin hopping: walkers that go downhill from one local minimum to another."""
