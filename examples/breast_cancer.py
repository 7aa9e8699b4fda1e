"""Fits a logistic regression to the breast cancer data as it comes: unscaled, in float32.

The largest feature is 100,000 times the smallest. The solve starts from zeros, with no options,
and is compared with scikit-learn's Newton solver in float64.
"""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import scg_jax


def loss(model, features, labels):
    scores = features @ model["weights"] + model["intercept"]
    return jnp.sum(jnp.logaddexp(0, scores) - labels * scores) + jnp.sum(model["weights"] ** 2) / 2


data = load_breast_cancer()
start = {"weights": jnp.zeros(30), "intercept": 0.0}
result = scg_jax.minimize(loss, start, (data.data, data.target))
reference = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(data.data, data.target)

ours = np.r_[result.x["weights"], result.x["intercept"]]
theirs = np.r_[reference.coef_[0], reference.intercept_]
print(f"{'':24}{'scg_jax':>10}{'scikit-learn':>14}")
for name, left, right in zip([*data.feature_names, "intercept"], ours, theirs, strict=True):
    print(f"{name:24}{left:10.4f}{right:14.4f}")
print(f"\nsuccess: {result.success}, in {result.x['weights'].dtype}")
print(f"{result.njev} gradients and {result.nhev} products with the Hessian")
print(f"largest difference: {np.abs(ours - theirs).max():.1e}")
