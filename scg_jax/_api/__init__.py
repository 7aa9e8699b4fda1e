"""The front ends: what users call. Each checks its options, builds a task and runs it."""
