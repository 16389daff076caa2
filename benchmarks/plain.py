"""The second baseline: a draw in NumPy and SciPy, with all that no draw changes done ahead."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import solve
from scipy.optimize import least_squares

import jaxprod as jp

Floats = NDArray[np.float64]


class PlainProxy:
    """LP, OP or ACF, from one start."""

    def __init__(self, model: Any, panel: jp.Panel) -> None:
        frame = panel.frame.sort_values([panel.firm, panel.time])
        self._acf, self._powers = isinstance(model, jp.ACF), model.markov_degree + 1
        early, late = [*model.free] * (not self._acf), [*model.free] * self._acf + [*model.state]
        inside = frame[[*late, *model.proxy]].to_numpy()
        inside = inside - inside.mean(axis=0)
        sieve = [
            inside[:, list(factors)].prod(axis=1)
            for order in range(model.degree + 1)
            for factors in combinations_with_replacement(range(inside.shape[1]), order)
        ]
        self._design, self._terms = np.column_stack([*sieve, frame[early]]), len(sieve)
        self._output, self._inputs = frame[model.output].to_numpy(), inside[:, : len(late)]
        self._firm = pd.factorize(frame[panel.firm])[0]
        follows = (np.diff(self._firm) == 0) & (np.diff(frame[panel.time]) == 1)
        self._now = now = np.flatnonzero(follows) + 1
        lagged = frame[[*model.free]].to_numpy()[now - 1]
        self._instruments = np.column_stack([lagged, frame[[*model.state]].to_numpy()[now]])

    def draw(self, weights: Floats, start: Floats) -> Floats:
        """All parameters under one weight per firm."""
        weighted = self._design.T * weights[self._firm]
        gamma = np.linalg.solve(weighted @ self._design, weighted @ self._output)
        phi, early = self._design[:, : self._terms] @ gamma[: self._terms], gamma[self._terms :]
        now = self._now[weights[self._firm[self._now]] > 0]
        each, noise = weights[self._firm[now]], (self._output - self._design @ gamma)[now]
        instruments = self._instruments[weights[self._firm[self._now]] > 0]
        instruments = instruments - each @ instruments / each.sum()
        basis = np.linalg.qr(instruments * np.sqrt(each)[:, None])[0].T if self._acf else None

        def residuals(coefficients: Floats) -> Floats:
            omega = phi - phi.mean() - self._inputs @ coefficients
            law = np.vander(omega[now - 1], self._powers).T
            left = omega[now] - np.linalg.solve(law * each @ law.T, law * each @ omega[now]) @ law
            return (
                (left + noise) * np.sqrt(each) if basis is None else basis @ (left * np.sqrt(each))
            )

        return np.append(early, least_squares(residuals, start[len(early) :], method="lm").x)


class PlainSystemGMM:
    """Two steps, Windmeijer's correction and the common factor, on a balanced panel of y, l, k."""

    def __init__(self, frame: pd.DataFrame) -> None:
        values = np.stack([frame.pivot(index="id", columns="year")[n] for n in "lky"], axis=2)
        firms, periods = len(values), values.shape[1] - 1
        fixed = np.broadcast_to(np.eye(periods), (firms, periods, periods))
        named = np.stack([values[:, 1:], values[:, :-1]], axis=3).reshape(firms, periods, 6)
        levels = np.concatenate([fixed, named[..., [0, 1, 2, 3, 5, 4]]], axis=2)
        stack = np.vstack([np.diff(np.eye(periods), axis=0), np.eye(periods)])
        columns = [(periods - 1 + period, np.ones(firms)) for period in range(periods)]
        for row, history in ((r, h) for r in range(periods - 1) for h in values.T):
            columns += [(row, lag) for lag in history[: row + 1]]
            columns.append((periods + row, history[row + 1] - history[row]))
        dense = np.zeros((firms, len(stack), len(columns)))
        for number, (row, column) in enumerate(columns):
            dense[:, row, number] = column
        self._cross = dense.swapaxes(1, 2) @ (stack @ levels)
        self._gram = dense.swapaxes(1, 2) @ (stack @ stack.T @ dense)

    def draw(self, weights: Floats, start: Floats) -> Floats:
        """The elasticities and rho."""
        cross = np.tensordot(weights, self._cross, 1)

        def step(variance: Floats) -> tuple[Floats, Floats, Floats, Floats]:
            weighted = solve(variance, cross, assume_a="pos")
            inverse = np.linalg.inv(cross[:, :-1].T @ weighted[:, :-1])
            mix = np.append(-inverse @ weighted[:, :-1].T @ cross[:, -1], 1)
            return mix, inverse, weighted[:, :-1] @ inverse, weighted @ mix

        first, _, loading, _ = step(np.tensordot(weights, self._gram, 1))
        scores = self._cross @ first
        spread = (scores.T * weights) @ scores
        second, plain, efficient, direction = step(spread)
        change = np.tensordot(weights * (scores @ direction), self._cross, 1)
        change += (scores.T * weights) @ (direction @ self._cross)
        response = efficient.T @ change[:, :-1]
        carried = response @ loading.T @ spread @ loading @ response.T
        cov = (plain + response @ plain + plain @ response.T + carried)[-5:, -5:]

        labour, last_labour, capital, last_capital, rho = -second[-6:-1]
        targets = np.array([labour, -last_labour / rho, capital, -last_capital / rho, rho])
        slopes = np.diag([1, -1 / rho, 1, -1 / rho, 1])
        slopes[[1, 3], 4] = -targets[[1, 3]] / rho
        links = np.eye(3)[[0, 0, 1, 1, 2]]
        weighted = np.linalg.solve(slopes @ cov @ slopes.T, links).T
        return np.linalg.solve(weighted @ links, weighted @ targets)
