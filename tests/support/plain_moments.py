"""ACF's moments and their clustered variance in plain NumPy, sharing no code with jaxprod."""

import numpy as np

from tests.support.plain import PlainProxy


def moments(frame, model, coefficients, weights=None):
    """Those of the model's instruments, and then of current labour."""
    plain = PlainProxy(frame, model, weights)
    omega = plain.phi - plain.inputs @ coefficients
    lagged = omega[plain.before] - omega.mean()
    powers = [lagged**j for j in range(1, model.markov_degree + 1)]
    innovation = plain._unexplained(omega[plain.now], np.column_stack([plain.intercepts, *powers]))
    instruments = np.column_stack([plain.instruments, plain.inputs[plain.now, 0]])
    return (innovation * plain.root) @ instruments / np.sum(plain.root**2)


def moments_and_variance(frame, model, coefficients, step=1e-4):
    """Each firm's influence is a numerical derivative, with both stages estimated again."""
    influence = []
    for firm in frame["firm"].unique():
        nudge = step * (frame["firm"] == firm).to_numpy()
        up, down = (moments(frame, model, coefficients, 1 + sign * nudge) for sign in (1, -1))
        influence.append((up - down) / (2 * step))
    return moments(frame, model, coefficients), np.transpose(influence) @ np.array(influence)
