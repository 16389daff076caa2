"""Dynamic panel GMM from the textbook formulas: a dense matrix for each firm, and plain loops."""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pandas as pd


def pinv(matrix):
    scale = np.sqrt(np.diag(matrix))
    scale = np.outer(*2 * [np.where(scale > 0, scale, 1)])
    return np.linalg.pinv(matrix / scale, rcond=1e-12, hermitian=True) / scale


def rank(matrix):
    return round(np.trace(pinv(matrix) @ matrix))


def stacks(panel, model):
    """Each firm's Z, X, y and H for a `DynamicGMM`, its row labels and its changes in [X y]."""
    years = np.arange(panel.frame[panel.time].min(), panel.frame[panel.time].max() + 1)
    count, orthogonal = len(years), model.transform == "orthogonal"

    def wide(name):
        values = panel.frame[[panel.firm, panel.time]].assign(value=panel.variable(name))
        return values.pivot(index=panel.firm, columns=panel.time, values="value").reindex(
            columns=years
        )

    def transform(series, complete, t):
        if not orthogonal:
            return series[t] - series[t - 1]
        later = series[t:][complete[t:]]
        if not len(later):
            return series[t] * np.nan
        return np.sqrt(len(later) / (len(later) + 1)) * (series[t - 1] - later.mean(axis=0))

    standard = [*model.iv, *model.iv_difference, *model.iv_level]
    lagged = [name for variables, _ in model.gmm or () for name in variables]
    tables = {name: wide(name) for name in {model.output, *model.regressors, *standard, *lagged}}
    usable = sum(tables[name] for name in (model.output, *model.regressors)).notna().any(axis=1)
    const = [np.ones(count)] * (model.system and model.constant)
    fixed = const + list(np.eye(count)) * model.time_effects
    unit = np.eye(count)
    balanced = np.array([transform(unit, np.ones(count, bool), t) for t in range(1, count)])

    firms = []
    for firm in panel.firms:
        data = {name: table.loc[firm].to_numpy() for name, table in tables.items()}
        levels = np.column_stack([*(data[n] for n in model.regressors), *fixed, data[model.output]])
        levels[np.isnan(levels).any(axis=1)] = np.nan
        complete = ~np.isnan(sum(data[name] for name in standard) + levels[:, -1])
        rows, labels, instruments, noise, exact = [], [], [], [], []
        places = [(t, False) for t in range(1, count)] + [(t, True) for t in range(count)]
        for t, level in places[: None if model.system else count - 1]:
            values = levels[t] if level else transform(levels, complete, t)
            z = defaultdict(float)
            for role in ("iv", "iv_level" if level else "iv_difference"):
                for name in getattr(model, role):
                    z[role, name] = data[name][t] if level else transform(data[name], complete, t)
            if np.isnan([*values, *z.values()]).any():
                continue
            if level or not model.system:
                own = values[len(model.regressors) : -1]
                z.update({("fixed", number): value for number, value in enumerate(own)})
            for number, (variables, (first, last, *words)) in enumerate(model.gmm or ()):
                lags = range(first, count if last is None else last + 1)
                if level and "level" not in words:
                    lags = [] if "difference" in words else [max(first - 1, 0)]
                for name in variables:
                    table, series = tables[name][usable], data[name]
                    if model.centre:
                        series = series - np.nanmean(table, 0 if model.time_effects else None)
                    if level and "passthru" not in words:
                        series = np.diff(series, prepend=np.nan)
                    when = "all" if model.collapse or "collapse" in words else t
                    for lag in lags if level or "level" not in words else ():
                        if 0 <= t - lag < count:
                            z[number, level, name, lag, when] = np.nan_to_num(series[t - lag])
            rows.append(values)
            labels.append((firm, years[t], "level" if level else model.transform))
            instruments.append(z)
            noise.append(unit[t] if level else balanced[t - 1])
            exact.append(unit[t] * (model.h == 3) if level else transform(unit, complete, t))
        if rows:
            level = np.array([label[2] == "level" for label in labels])
            h = np.array(noise) @ np.array(noise).T * (model.h == 3 or level[:, None] == level)
            tested = [orthogonal or (firm, year, "difference") in labels for year in years[1:]]
            among = np.diff(unit, axis=0) @ np.diff(unit, axis=0).T
            with_stack = np.diff(unit, axis=0) @ np.array(exact).T
            if model.h == 1 and not orthogonal:
                among = np.eye(count - 1)
                same = [[key == (firm, year, "difference") for key in labels] for year in years[1:]]
                with_stack = 1.0 * np.array(same)
            firms.append(
                SimpleNamespace(
                    z=instruments,
                    x=np.array(rows)[:, :-1],
                    y=np.array(rows)[:, -1],
                    h=np.eye(len(rows)) if model.h == 1 else h,
                    labels=labels,
                    among=among,
                    with_stack=with_stack,
                    changes=np.nan_to_num(np.diff(levels, axis=0)) * np.c_[tested],
                )
            )
    keys = list({key: 0 for firm in firms for row in firm.z for key in row})
    for firm in firms:
        firm.z = np.array([[row.get(key, 0) for key in keys] for row in firm.z])
    return firms, keys


def plain_gmm(panel, model):
    """Coefficients of the regressors, their covariance, the tests and the residuals."""
    firms, keys = stacks(panel, model)
    zx, zy = sum(f.z.T @ f.x for f in firms), sum(f.z.T @ f.y for f in firms)
    gram = sum(f.z.T @ f.h @ f.z for f in firms)

    def scores(b):
        return np.array([f.z.T @ (f.y - f.x @ b) for f in firms])

    def solve(variance, kept=slice(None)):
        weight = pinv(variance[kept][:, kept])
        inverse = pinv(zx[kept].T @ weight @ zx[kept])
        loading = inverse @ zx[kept].T @ weight
        b = loading @ zy[kept]
        moments = (zy - zx @ b)[kept]
        return SimpleNamespace(b=b, v=inverse, loading=loading, j=moments @ weight @ moments)

    def again(b):
        return solve(scores(b).T @ scores(b))

    first = solve(gram)
    before = first.b
    for _ in range(300 * (model.steps == "iterated")):
        before = again(before).b
    second, spread = again(before), scores(before).T @ scores(before)
    final, cov = first, first.loading @ spread @ first.loading.T
    if model.steps != 1:
        # Windmeijer's D is the derivative of one step's result in the step before it.
        nudges = 1e-5 * np.eye(len(before))
        d = np.column_stack([again(before + e).b - again(before - e).b for e in nudges]) / 2e-5
        final, cov = second, second.v + d @ second.v + second.v @ d.T + d @ cov @ d.T
        if model.steps == "iterated":
            total = np.linalg.inv(np.eye(len(d)) - d)
            cov = total @ second.v @ total.T

    def residuals(b):
        index = pd.MultiIndex.from_tuples([label for f in firms for label in f.labels])
        return pd.Series(np.hstack([f.y - f.x @ b for f in firms]), index).sort_index()

    kind = "level" if model.system and model.h == 1 else model.transform
    halved = kind == "difference" and model.h > 1
    squares, fitted = residuals(first.b).xs(kind, level=2) ** 2, rank(zx.T @ pinv(gram) @ zx)
    classical = not model.robust and model.steps == 1
    variance = squares.sum() / (len(squares) - fitted * (classical and not model.system))
    variance /= 1 + halved
    df = rank(gram) - fitted
    tests = {"sargan": (first.j / variance, df), "hansen": (second.j, df)}
    for number in range(len(model.gmm or ())):
        kept = np.array([key[0] != number for key in keys])
        tests[number] = second.j - solve(spread, kept).j, rank(gram) - rank(gram[kept][:, kept])
    if not model.robust:
        conventional = final.v * (variance if model.steps == 1 else 1)
        cov = cov if model.steps == 1 else conventional
    for order in (1, 2):
        errors = np.array([f.changes @ np.append(-final.b, 1) for f in firms])
        products = (errors[:, order:] * errors[:, :-order]).sum(axis=1)
        slope = sum(e[:-order] @ f.changes[order:, :-1] for e, f in zip(errors, firms, strict=True))
        carried = slope @ cov @ slope - 2 * slope @ final.loading @ scores(final.b).T @ products
        tests[f"ar{order}"] = products.sum() / np.sqrt(products @ products + carried), np.nan
        if classical:
            total = slope @ final.v @ slope
            for firm, own in zip(firms, errors, strict=True):
                lagged = np.append([0] * order, own[:-order]) * (own != 0)
                total += lagged @ firm.among @ lagged
                total -= 2 * slope @ final.loading @ firm.z.T @ firm.with_stack.T @ lagged
            tests[f"ar{order}"] = products.sum() / np.sqrt(variance * total), np.nan

    named = slice(len(model.regressors))
    cov = cov if model.robust else conventional
    return SimpleNamespace(
        params=final.b[named], cov=cov[named, named], tests=tests, residuals=residuals(final.b)
    )
