"""The proxy estimators in plain NumPy and SciPy, sharing no code with jaxprod."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy.optimize import least_squares


class PlainProxy:
    """Both stages on a frame with columns `firm` and `year`, and one weight a row."""

    def __init__(self, frame, model, weights=None):
        frame = frame.assign(weight=1.0 if weights is None else weights)
        frame = frame[frame["weight"] > 0].reset_index(drop=True)
        self.model, self.acf = model, not hasattr(model, "second_stage")
        free, state, controls = list(model.free), list(model.state), list(model.controls)
        early = [] if self.acf else free
        late = [name for name in free + state + controls if name not in early]

        inside = frame[[name for name in free + state if name in late] + list(model.proxy)]
        inside = (inside - inside.mean()).to_numpy()
        sieve = [
            inside[:, list(factors)].prod(axis=1)
            for order in range(model.degree + 1)
            for factors in combinations_with_replacement(range(inside.shape[1]), order)
        ]
        years = pd.get_dummies(frame["year"], dtype=float).to_numpy()
        in_phi = np.column_stack([*sieve, frame[controls]])
        design = np.column_stack([in_phi, years[:, 1:] if model.time_effects else years[:, :0]])
        design = np.column_stack([design, frame[early]])
        root = np.sqrt(frame["weight"].to_numpy())
        output = frame[model.output].to_numpy()
        gamma = np.linalg.lstsq(design * root[:, None], output * root, rcond=1e-11)[0]
        self.early = gamma[len(gamma) - len(early) :]
        self.phi, self.noise = in_phi @ gamma[: in_phi.shape[1]], output - design @ gamma

        rows = frame[["firm", "year"]].reset_index()
        pairs = rows.merge(rows.assign(year=rows["year"] + 1), on=["firm", "year"])
        self.now, self.before = pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()
        self.inputs, self.root = frame[late].to_numpy(), root[self.now]
        self.intercepts = years[self.now] if model.time_effects else np.ones((len(self.now), 1))
        self.instruments = np.column_stack(
            [frame[free].to_numpy()[self.before], frame[state + controls].to_numpy()[self.now]]
        )

    def residuals(self, coefficients):
        """Their sum of squares is the second stage's criterion."""
        omega = self.phi - self.inputs @ coefficients
        lagged = omega[self.before] - omega.mean()
        powers = [lagged**j for j in range(1, self.model.markov_degree + 1)]
        law, noise = np.column_stack([self.intercepts, *powers]), self.noise[self.now]
        if self.acf:
            instruments, _ = np.linalg.qr(self._unexplained(self.instruments, self.intercepts))
            return instruments.T @ self._unexplained(omega[self.now], law)
        if self.model.second_stage == "joint":
            return self._unexplained(omega[self.now] + noise, law)
        return self._unexplained(omega[self.now], law) + noise * self.root

    def solve(self, params):
        """All parameters, searching from the second-stage part of `params`."""
        start = np.asarray(params, float)[len(self.early) :]
        tight = {"xtol": 1e-14, "ftol": 1e-15, "gtol": 1e-14}
        found = least_squares(self.residuals, start, jac="3-point", **tight)
        return np.append(self.early, found.x)

    def criterion(self, params):
        return np.sum(self.residuals(np.asarray(params, float)[len(self.early) :]) ** 2)

    def _unexplained(self, values, regressors):
        values, regressors = (values.T * self.root).T, regressors * self.root[:, None]
        return values - regressors @ np.linalg.lstsq(regressors, values, rcond=None)[0]
