"""A method of your own for the study: python benchmarks/paper_study.py --add THIS_FILE"""

import jax.numpy as jnp

from scg_jax import methods


def hybrid(step: methods.Step) -> jnp.ndarray:
    """Hestenes and Stiefel's beta, kept between 0 and Dai and Yuan's."""
    return jnp.clip(step.gy, 0, step.new_gg) / step.dy


METHODS = {"HS-DY": methods.CG(hybrid, rho=0.1, sigma=0.9, strong=False, safeguarded=False)}
