"""Fit ten thousand noisy exponential decays at once, each with error bars."""

import time

import jax
import jax.numpy as jnp
import scipy.stats

import scg_jax

CURVES = 10_000


def decay(parameters, times):
    return parameters["height"] * jnp.exp(-parameters["rate"] * times) + parameters["offset"]


@scg_jax.sum_of_squares
def misfit(parameters, times, observed):
    return decay(parameters, times) - observed


times = jnp.linspace(0, 4, 50)
truth = scg_jax.sample_starts(
    {"height": 1, "rate": 0.5, "offset": -1}, {"height": 5, "rate": 3, "offset": 1}, CURVES
)
noise = 0.02 * jax.random.normal(jax.random.key(0), (CURVES, len(times)))
observed = jax.vmap(decay, in_axes=(0, None))(truth, times) + noise
guesses = {"height": observed[:, 0], "rate": jnp.ones(CURVES), "offset": observed[:, -1]}

began = time.perf_counter()
fits = scg_jax.multistart(
    misfit, guesses, args=(times,), batched_args=(observed,), hess_inv=True, progress=True
)
errors = fits.standard_errors()
print(fits, end="\n\n")
print(f"{time.perf_counter() - began:.1f} s, with compilation")
print(
    f"median error of the rates: {100 * jnp.median(abs(fits.x['rate'] / truth['rate'] - 1)):.2f}%"
)

# The noise is estimated from each curve's own residuals, so the intervals are Student's.
reach = scipy.stats.t.ppf(0.975, df=len(times) - len(truth))
print("\nhow often the 95% interval covers the true value")
for name in truth:
    covered = abs(fits.x[name] - truth[name]) <= reach * errors[name]
    print(f"  {name}: {100 * jnp.mean(covered):.1f}%")
