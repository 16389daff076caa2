"""Inference from the normal approximation: intervals, the delta method and Wald tests."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.errors import OptionError
from jaxprod.options import check_level
from jaxprod.results.functions import ParameterFunction, evaluate, jacobian

# With degrees of freedom, for all estimates or for each, tests are t and F.
Df: TypeAlias = "float | pd.Series[float] | None"

# In a correlation matrix, an eigenvalue below this marks a restriction that repeats others.
_RANK_TOLERANCE = 1e-12
_ROUNDING = 1e-12


def is_rounding(std_error: ArrayLike, estimate: ArrayLike) -> Flags:
    """Whether an error is zero but for rounding. Then it is unknown, or has no meaning."""
    return np.asarray(np.asarray(std_error) <= _ROUNDING * np.abs(np.asarray(estimate)))


def normal_interval(
    estimate: "pd.Series[float]", std_error: "pd.Series[float]", level: float, df: Df = None
) -> pd.DataFrame:
    """Columns `lower` and `upper`."""
    check_level(level)
    half = (ndtri((1 + level) / 2) if df is None else stdtrit(df, (1 + level) / 2)) * std_error
    return pd.DataFrame({"lower": estimate - half, "upper": estimate + half})


def coefficient_table(
    estimate: "pd.Series[float]",
    std_error: "pd.Series[float]",
    interval: pd.DataFrame,
    df: Df = None,
) -> pd.DataFrame:
    """A row for each estimate, with its test against zero and its `interval`.

    An interval that is not the estimate plus or minus some errors brings its own `pvalue`.
    """
    statistic = estimate / std_error
    table = pd.DataFrame({"estimate": estimate, "std_error": std_error, "statistic": statistic})
    tail = ndtr(-statistic.abs()) if df is None else stdtr(df, -statistic.abs())
    return table.assign(**{"pvalue": 2 * tail} | dict(interval))


def tidy(
    estimate: "pd.Series[float]", std_error: "pd.Series[float]", level: float, df: Df = None
) -> pd.DataFrame:
    """`coefficient_table` with the interval that the standard errors give."""
    std_error = std_error.mask(is_rounding(std_error, estimate))
    return coefficient_table(
        estimate, std_error, normal_interval(estimate, std_error, level, df), df
    )


def delta_method(
    function: ParameterFunction, params: "pd.Series[float]", cov: Floats
) -> "tuple[pd.Series[float], Floats]":
    """A function's value and covariance. Only results that use a NaN variance are NaN."""
    value = evaluate(function, params)
    slopes = jacobian(function, params, np.sqrt(np.diag(cov)))
    if not np.isfinite(slopes).all():
        raise OptionError("The function has no derivative at the estimate. Use a bootstrap.")
    unknown = (slopes[:, np.isnan(np.diag(cov))] != 0).any(axis=1)
    covariance = slopes @ np.nan_to_num(cov) @ slopes.T
    return value, np.where(unknown[:, None] | unknown, np.nan, covariance)


def judged(test: ArrayLike) -> "pd.Series[float]":
    """A test from `numerics.inference`, with its p-value."""
    statistic, df, _ = map(float, np.asarray(test))
    return pd.Series({"statistic": statistic, "df": df, "pvalue": pvalue_of(test)})


def pvalue_of(test: ArrayLike) -> float:
    """A test's p-value, or NaN if the test is unavailable."""
    statistic, df, residual_df = map(float, np.asarray(test))
    if np.isnan(df):
        return float(2 * ndtr(-abs(statistic)))
    if np.isnan(residual_df):
        return float(chdtrc(df, np.maximum(statistic, 0)))
    return float(fdtrc(df, residual_df, np.maximum(statistic, 0)))


def table_of_tests(rows: "Mapping[str, pd.Series[float]]") -> pd.DataFrame:
    """A row a test. `df` is NaN for a z test, and else a whole number."""
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "pvalue"])
    return table if table["df"].isna().any() else table.astype({"df": int})


def wald_test(value: Floats, cov: Floats, df: float | None = None) -> "pd.Series[float]":
    """Test that all of `value` are zero. Degrees of freedom are the rank of `cov`."""
    if np.isnan(cov).any():
        return pd.Series({"statistic": np.nan, "df": len(value), "pvalue": np.nan})
    scale = np.sqrt(np.diag(cov))
    scale = np.where(scale > 0, scale, 1)
    variances, directions = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = variances > _RANK_TOLERANCE
    rotated = directions.T @ (value / scale)
    if not kept.any() or np.abs(rotated[~kept]).sum() > 1e-6 * (1 + np.linalg.norm(rotated)):
        raise OptionError(
            "These restrictions cannot be tested: one does not depend on the parameters, they "
            "contradict each other, or they outnumber the firms. Test fewer."
        )
    statistic = np.sum(rotated[kept] ** 2 / variances[kept])
    count = int(kept.sum())
    return judged([statistic, count, np.nan] if df is None else [statistic / count, count, df])


def clustered_wald_test(value: Floats, cov: Floats, df: float) -> "pd.Series[float]":
    """`wald_test` with the chi-squared statistic, and the p-value of an F if `df` is finite."""
    test = wald_test(value, cov, df if np.isfinite(df) else None)
    test["statistic"] *= test["df"] if np.isfinite(df) else 1
    return test
