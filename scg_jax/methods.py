"""The methods that the paper compares with or defines, and `CG` for a rule of your own.

Each also takes the Wolfe constants `rho` and `sigma`, and `safeguarded`: True, the default,
allows for rounding, restarts after a failed search, and takes a Newton step at a stall. To compare
rules, pass False, which puts a method on the footing of `SCGMMWLS`.
"""

from scg_jax._methods.base import Step
from scg_jax._methods.classical import CG
from scg_jax._methods.descent import DaiKou, HagerZhang
from scg_jax._methods.early_spectral import Andrei, BirginMartinez
from scg_jax._methods.spectral import M2, Jian

__all__ = ["CG", "M2", "Andrei", "BirginMartinez", "DaiKou", "HagerZhang", "Jian", "Step"]
