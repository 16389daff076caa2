"""The proxy methods with every option, in NumPy and SciPy, sharing no code with the package."""

from itertools import combinations_with_replacement
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import log_ndtr, ndtr

import jaxprod as jp


def polynomial(values, degree):
    """With the constant first."""
    picks = (
        pick
        for order in range(degree + 1)
        for pick in combinations_with_replacement(range(values.shape[1]), order)
    )
    return np.column_stack([values[:, pick].prod(axis=1) for pick in picks])


def standard(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def regress(x, y, w):
    return np.linalg.lstsq(x * np.sqrt(w)[:, None], (y.T * np.sqrt(w)).T, rcond=1e-9)[0]


def left_of(x, y, w):
    return y - x @ regress(x, y, w)


def probit(x, stays, w):
    sign, b = 2 * stays - 1, np.zeros(x.shape[1])
    for _ in range(12):
        z = sign * (x @ b)
        ratio = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        b = b + np.linalg.solve((x.T * w * ratio * (ratio + z)) @ x, x.T @ (w * sign * ratio))
    return b


def minimise(residuals, start):
    return least_squares(residuals, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14).x


def inverse_root(variance):
    """R with R'R a generalised inverse."""
    scale = np.sqrt(np.diag(variance))
    values, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
    kept = values > 1e-9
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


def efficient(moments, gram, start, firms, updated=False):
    """Two-step GMM of `moments(weights)(coefficients)`, and Hansen's statistic."""
    ones, root = np.ones(firms), inverse_root(gram)
    whole, nudged = moments(ones), [moments(ones + 1e-4 * e) for e in np.eye(firms)]
    first = minimise(lambda b: root @ whole(b), start)
    lowered = [moments(ones - 1e-4 * e) for e in np.eye(firms)]

    def influence(b):
        return (
            root
            @ np.array([up(b) - down(b) for up, down in zip(nudged, lowered, strict=True)]).T
            / 2e-4
        )

    base, changes = influence(first), np.zeros((len(first), len(root), firms))
    if updated:
        steps = 1e-4 * np.eye(len(first))
        changes = np.array([influence(first + e) - influence(first - e) for e in steps]) / 2e-4

    def weighted(b):
        scores = base + np.tensordot(b - first, changes, 1)
        return np.linalg.solve(np.linalg.cholesky(scores @ scores.T), root @ whole(b))

    second = minimise(weighted, first)
    return second, weighted(second) @ weighted(second)


class PlainProxy:
    """`stage(weights)` has the second stage's residuals as a function of its coefficients."""

    def __init__(self, panel, model):
        self.model, self.acf = model, isinstance(model, jp.ACF)
        frame, roles = panel.frame, model.roles()
        values = pd.DataFrame({n: panel.variable(n) for names in roles.values() for n in names})
        needed = [n for role in roles.keys() - set(model.optional_roles()) for n in roles[role]]
        usable = values[needed].notna().all(axis=1)
        self.values, self.firm = values[usable], pd.factorize(frame["firm"][usable], sort=True)[0]
        self.year = frame["year"][usable].to_numpy()
        self.dummies = pd.get_dummies(self.year).to_numpy(float)
        last = (frame["year"] == frame.groupby("firm")["year"].transform("max"))[usable].to_numpy()
        self.stays = 1 - (self.get([model.exit])[:, 0] if model.exit else last)

        place = {key: row for row, key in enumerate(zip(self.firm, self.year, strict=True))}
        lags = range(model.markov_lags + 1)
        rows = np.array([[place.get((f, t - lag), -1) for f, t in place] for lag in lags])
        rows = rows[:, (rows >= 0).all(axis=0)]
        known = np.hstack([self.get(model.instruments)[rows[0]], self.get(model.shifters)[rows[1]]])
        self.rows = rows[:, ~np.isnan(known).any(axis=1)]

        self.early = () if self.acf else model.free
        self.responsive = [*model.free * self.acf, *model.flexible * (not model.log_share)]
        self.inputs = self.get([*self.responsive, *model.state])
        seen = [*model.free * self.acf, *model.flexible, *model.state, *model.proxy]
        self.seen = standard(self.get(list(dict.fromkeys([*seen, *model.conditioning]))))

    def get(self, names):
        return self.values[list(names)].to_numpy()

    def output(self, inputs, controls, b):
        count, form = inputs.shape[1], self.model.technology
        if callable(form):
            own = np.array([form(row, b[controls.shape[1] :]) for row in inputs])
            return own + controls @ b[: controls.shape[1]]
        features = [inputs, controls]
        if form == "translog":
            features.append(polynomial(inputs - self.inputs.mean(axis=0), 2)[:, 1 + count :])
        return np.hstack(features) @ b

    def first_stage(self, w):
        model, y = self.model, self.get([self.model.output])[:, 0]
        dummies = (
            self.dummies[:, 1:]
            if model.time_effects and not model.time_interactions
            else self.dummies[:, :0]
        )
        linear = np.hstack(
            [dummies, self.get([*model.controls, *model.linear_conditioning, *self.early])]
        )
        both = np.column_stack([linear, y])
        if model.first_stage == "kernel":
            left = both - self.smooth(both, w)
        else:
            terms = polynomial(self.seen, model.degree)
            if model.first_stage == "spline":
                knots = np.quantile(self.seen, np.linspace(0, 1, model.knots + 2)[1:-1], axis=0)
                terms = np.hstack(
                    [terms, *(np.maximum(self.seen - k, 0) ** model.degree for k in knots)]
                )
            if model.time_interactions:
                terms = np.hstack([terms * dummy[:, None] for dummy in self.dummies.T])
            left = left_of(terms, both, w)
        slopes = regress(left[:, :-1], left[:, -1], w)
        noise, early = left[:, -1] - left[:, :-1] @ slopes, slopes[len(slopes) - len(self.early) :]
        shares = np.exp(w @ self.get(model.log_share) / w.sum())
        phi = y - noise - self.get(self.early) @ early - dummies @ slopes[: dummies.shape[1]]
        return early, phi - self.get(model.flexible[: len(shares)]) @ shares, noise

    def smooth(self, columns, w):
        groups = self.year * self.model.time_interactions
        width = (len(w) / len(set(groups))) ** (-1 / (4 + self.seen.shape[1]))
        white = np.linalg.solve(np.linalg.cholesky(np.cov(self.seen.T, ddof=0)), self.seen.T).T
        gaps = (white - white[:, None]) / (self.model.bandwidth or width)
        kernel = np.exp(-(gaps**2).sum(axis=2) / 2) * w * (groups[:, None] == groups)
        design = np.concatenate([np.ones((*kernel.shape, 1)), gaps], axis=2)
        weighted = design.swapaxes(1, 2) * kernel[:, None]
        gram = weighted @ design
        gram += 1e-8 * gram[:, :1, :1] * np.diag(np.arange(len(gram[0])) > 0)
        return np.linalg.solve(gram, weighted @ columns)[:, 0]

    def stage(self, weights):
        model, (now, *lags), w = self.model, self.rows, weights[self.firm]
        early, phi, noise = self.first_stage(w)
        controls, form = self.get(model.controls), getattr(model, "second_stage", "moments")
        shifters, each = standard(self.get(model.shifters)[lags[0]]), w[now] / w[now].sum()
        if model.survival:
            terms, known = polynomial(self.seen, model.survival_degree), self.year < self.year.max()
            terms = np.hstack([terms, self.get(model.linear_conditioning)])
            chance = ndtr(terms @ probit(terms[known], self.stays[known], w[known]))
            shifters = np.column_stack([shifters, standard(chance[lags[0]])])
        groups = self.dummies[now] if model.time_effects else np.ones((len(now), 1))
        local = model.law_of_motion == "local"
        lag_groups = groups if model.time_interactions or local else np.ones((len(now), 1))

        def parts(b):
            omega = phi - self.output(self.inputs, controls, b)
            before = left_of(lag_groups, np.column_stack([omega[rows] for rows in lags]), each)
            target = omega[now] + noise[now] * (form not in ("moments", "implied"))
            return target, np.hstack([before, shifters])

        def residuals(b):
            if form == "minimum-distance":
                target, variables = parts(b[: self.count])
                terms = polynomial(variables, model.markov_degree)[:, 1:]
                return target - terms @ b[self.count :]
            target, variables = parts(b)
            terms = polynomial(variables, model.markov_degree)
            if local:
                target, lag = left_of(groups, target, each), variables[:, 0]
                gaps = lag / np.sqrt(each @ lag**2) / 0.5 - np.arange(-6, 7)[:, None]
                fits = [
                    terms @ regress(terms, target, each * (np.exp(-(g**2) / 2) + 1e-8))
                    for g in gaps
                ]
                target, terms = target - np.average(fits, 0, np.exp(-(gaps**2) / 2)), terms[:, :1]
            return left_of(np.hstack([groups, terms]), target, each) + noise[now] * (
                form == "implied"
            )

        is_lagged = np.arange(self.inputs.shape[1]) < len(self.responsive)
        settled = np.where(is_lagged, self.inputs[lags[0]], self.inputs[now])
        rough = np.zeros(self.count)
        if model.coefficients:
            rough[controls.shape[1] :] = list(dict(model.coefficients).values())
        steps = 1e-20j * np.eye(self.count)
        z = [self.output(settled, controls[now], rough + e).imag * 1e20 for e in steps]
        z = np.column_stack([*z, self.get(model.instruments)[now]])
        if form == "minimum-distance":
            earlier = [
                np.column_stack([phi[rows], self.inputs[rows], controls[rows]]) for rows in lags
            ]
            lagged_phi = standard(left_of(lag_groups, np.hstack(earlier), each))
            z = np.hstack(
                [z, polynomial(np.hstack([lagged_phi, shifters]), model.markov_degree)[:, 1:]]
            )
        z = left_of(groups, z, each)
        return SimpleNamespace(early=early, residuals=residuals, parts=parts, z=z, each=each)

    @property
    def count(self):
        return len(self.model._coefficient_names)

    def solve(self, start):
        """The first stage's elasticities, the second's coefficients near `start`, and Hansen's."""
        model, firms = self.model, self.firm.max() + 1
        stage, form = self.stage(np.ones(firms)), getattr(model, "second_stage", "moments")
        if form in ("implied", "joint") and not (model.instruments or self.responsive):
            return stage.early, minimise(stage.residuals, start), None

        def moments(weights):
            each = self.stage(weights)
            return lambda b: (each.each * each.residuals(b)) @ each.z

        if form == "minimum-distance":
            target, variables = stage.parts(start)
            terms = polynomial(variables, model.markov_degree)
            start = np.append(start, regress(terms, target, stage.each)[1:])
        gram = (stage.z.T * stage.each) @ stage.z
        if stage.z.shape[1] == len(start):
            whole = moments(np.ones(firms))
            return stage.early, minimise(lambda b: inverse_root(gram) @ whole(b), start), None
        found, hansen = efficient(moments, gram, start, firms, model.weighting == "cue")
        return stage.early, found[: self.count], hansen
