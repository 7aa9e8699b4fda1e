"""The 97 test functions of variable size from Andrei's collection (2008).

They are reconstructed from public implementations, and may differ from the article in details.
"""

from scg_jax.problems._catalogue import Problem, get, names

__all__ = ["Problem", "get", "names"]
