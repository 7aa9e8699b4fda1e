"""Groups points that lie close together."""

import numpy as np


def cluster(
    points: np.ndarray, radius: float, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """In order, each point that is not yet claimed claims all others within the max-norm radius.

    Returns those leaders, and how many points each has, or the sum of their `weights`.
    """
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    weights = np.ones(len(points), int) if weights is None else weights
    varies = np.ptp(points, axis=0) > radius
    if not varies.any():
        return np.array([0]), np.array([weights.sum()])
    points = np.ascontiguousarray(points[:, varies])
    tree = KDTree(points, balanced_tree=False)  # a median would often lie on many equal values
    # One query finds all that are alone. It leaves out crowded cells, in which it would be slow.
    is_alone = _is_alone_in_cell(np.round(points / radius) if radius else points)
    reach = max(2 * radius, np.finfo(float).tiny)  # the bound is a strict one
    distances, _ = tree.query(points[is_alone], k=[2], p=np.inf, distance_upper_bound=reach)
    is_alone[is_alone] = distances[:, 0] > radius
    counts, claimed = is_alone * weights, is_alone.copy()
    for leader in np.flatnonzero(~is_alone).tolist():
        if not claimed[leader]:
            near = np.array(tree.query_ball_point(points[leader], radius, p=np.inf))
            counts[leader] = weights[near] @ ~claimed[near]
            claimed[near] = True
    leaders = np.flatnonzero(counts)
    return leaders, counts[leaders]


def _is_alone_in_cell(cells: np.ndarray) -> np.ndarray:
    keys = (cells + 0.0).view(f"V{cells[0].nbytes}").ravel()  # adding 0 turns -0 into 0
    _, cell_of, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[cell_of] == 1
