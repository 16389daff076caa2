"""Fitting an `Economy` to the rows of a panel, under the technology that a fit found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel
from jaxprod.dgp.calibration.cast import Cast
from jaxprod.dgp.calibration.dynamics import (
    MOST_PERSISTENCE,
    Dynamics,
    fit_dynamics,
    follows,
    regression,
    root,
)
from jaxprod.dgp.calibration.economy import Economy, Followers, Movers, Places, Production
from jaxprod.dgp.calibration.evidence import FitEvidence
from jaxprod.errors import DataError, SmallSampleError
from jaxprod.results.fit import Fit

# An elasticity with a log share must be positive within this many standard deviations of its mean.
_POSITIVE_WITHIN = 4.5
_NO_VARIATION = 1e-7


class CalibrationRows(NamedTuple):
    """The rows of the fit's firms, and their places in arrays of periods x firms."""

    chosen: Indices  # among the panel's sorted rows
    period: Indices
    firm: Indices

    @staticmethod
    def of(fit: Fit, variables: Sequence[str]) -> "CalibrationRows":
        """The rows of the fit's panel that have any of the variables."""
        panel = fit.panel
        known = np.isfinite(np.array([panel._evaluate(n).values for n in variables])).any(axis=0)
        kept = known & np.isin(panel._firm, fit._selection.firms)
        times = panel._times()[kept]
        firm = np.unique(panel._firm[kept], return_inverse=True)[1]
        return CalibrationRows(np.flatnonzero(kept), times - times.min(), firm)

    def values(self, panel: Panel, variables: Sequence[str]) -> Floats:
        """Those variables in these rows, as rows x variables."""
        columns = [panel._evaluate(name).values[self.chosen] for name in variables]
        return np.reshape(columns, (len(variables), len(self.chosen))).T

    def laid_out(self, values: Floats) -> Floats:
        """From rows x series to series x periods x firms, NaN where there is no row."""
        shape = values.shape[1], self.period.max() + 1, self.firm.max() + 1
        rectangles = np.full(shape, np.nan)
        rectangles[:, self.period, self.firm] = values.T
        return rectangles


class EconomyFitter:
    """Its arrays are rows x series, in the order of the `Economy`."""

    def __init__(self, fit: Fit, evidence: FitEvidence, cast: Cast, rows: CalibrationRows) -> None:
        self._evidence, self._cast, self._rows = evidence, cast, rows
        self._params = fit.params
        self.notes: list[str] = []
        self._place = {name: 1 + number for number, name in enumerate(cast.simulated)}
        self._movers = 1 + len(cast.movers)
        self._inputs = [self._place[name] for name in evidence.inputs]
        self._labour = [self._place[name] for name in evidence.roles["free"]]
        self._paid = [evidence.inputs.index(name) for name in evidence.shares.values()]

        productivity = evidence.productivity[rows.chosen]
        self.values = np.column_stack([productivity, rows.values(fit.panel, cast.simulated)])
        self._used = np.isfinite(self.values[:, : self._movers]).all(axis=1)
        self._controls = rows.values(fit.panel, evidence.roles.get("controls", ()))
        self._expected = self._expected_parts(bool(getattr(fit.model, "time_effects", False)))
        self._random = self.values - self._expected
        self.dynamics = self._dynamics()

    def economy(self) -> Economy:
        """Fit the economy to the data, and add anything that a user should know to the `notes`."""
        production = self._production()
        expected = self._expected.copy()
        expected[:, -1] = self._expected_output(production)
        for number, name in enumerate(self._cast.shares):
            noise = production.share_on_noise[number] * production.noise_sd
            variance = noise**2 + production.share_own_sd[number] ** 2
            expected[:, self._place[name]] = self._evidence.expects_noise * variance / 2

        capital, capital_sd = self._capital()
        observed = np.isfinite(self._rows.laid_out(self.values))
        observed[0] = observed[-1]  # true productivity is known wherever output is
        return Economy(
            self._fitted_movers(),
            self._followers(),
            production,
            np.array(capital_sd),
            np.nan_to_num(self._rows.laid_out(expected)),
            observed,
            Places(tuple(self._inputs), tuple(self._labour), capital, tuple(self._paid)),
        )

    def _expected_parts(self, time_effects: bool) -> Floats:
        """What the means, any time effects and the controls explain of each series."""
        period = self._rows.period * time_effects
        known = np.isfinite(self._controls)
        controls = np.where(known, self._controls - np.nanmean(self._controls, axis=0), 0)
        dummies = period[:, None] == np.unique(period)
        parts = []
        for place, series in enumerate(self.values.T):
            # Productivity that followed the controls would change their true coefficients.
            columns = np.hstack([dummies, controls[:, : 0 if place == 0 else None]])
            own = self._used & np.isfinite(series)
            if own.sum() < 2:
                name = self._cast.simulated[place - 1]
                raise DataError(f"{name!r} is missing in the rows of the fit. Leave it out.")
            mean = series[own].mean()
            parts.append(mean + columns @ np.linalg.lstsq(columns[own], series[own] - mean)[0])
        return np.column_stack(parts)

    def _dynamics(self) -> Dynamics:
        evidence = self._evidence
        firm = self._rows.firm[self._used]
        period = self._rows.period[self._used]
        values = self._random[self._used, : self._movers]
        if (pairs := len(follows(firm, period))) < 4 * self._movers:
            raise SmallSampleError(
                f"Only {pairs:,} rows follow another of the same firm, which is too few to tell "
                "how productivity and the inputs move. Use a longer panel."
            )
        sizes = np.abs(self.values[self._used, : self._movers]).max(axis=0)
        for place in np.flatnonzero(values.std(axis=0) <= _NO_VARIATION * sizes):
            name = ["productivity", *self._cast.movers][place]
            raise DataError(
                f"{name!r} does not vary apart from the time effects and the controls, so it "
                "cannot be simulated. Leave it out, or make it a control."
            )
        rho = evidence.rho
        if rho is not None and abs(rho) > MOST_PERSISTENCE:
            rho = float(np.copysign(MOST_PERSISTENCE, rho))
            self.notes.append(
                f"The fit's rho is {evidence.rho:.3f}. The simulated economy must be stationary, "
                f"and has {rho}."
            )
        predetermined = len(self._cast.predetermined)
        return fit_dynamics(values, firm, period, predetermined, evidence.admixture, rho)

    def _fitted_movers(self) -> Movers:
        transition, shocks, covariance, effects, _ = self.dynamics
        early = list(range(1 + len(self._cast.predetermined)))
        slopes, left = regression(covariance, self._labour, early)
        unit = np.eye(self._movers)
        own_labour = unit[self._labour] - slopes @ unit[early]
        return Movers(transition, shocks, root(covariance), effects, own_labour, root(left))

    def _followers(self) -> Followers:
        each = [self._exact_proxy(name) for name in self._cast.exact_proxy]
        each += map(self._follower, self._cast.other_followers)
        if not each:
            none = np.zeros((0, self._movers))
            labour = np.zeros((0, len(self._labour)))
            return Followers(none, labour, none, *np.zeros((3, 0)))
        return Followers(*map(np.array, zip(*each, strict=True)))

    def _with_movers(self, name: str) -> tuple[Floats, Floats, Flags]:
        """The movers and one more series on the rows that have all; their covariance; the rows."""
        own = self._used & np.isfinite(self._random[:, self._place[name]])
        values = self._random[own][:, [*range(self._movers), self._place[name]]]
        covariance = np.cov(values.T, ddof=0)
        covariance[0, 0] -= self.dynamics.noise_variance
        return values, covariance, own

    def _revealed(self, given: list[int]) -> tuple[Floats, float]:
        """The part of productivity that some movers do not explain, and its spread."""
        (slopes,), left = regression(self.dynamics.total_covariance, [0], given)
        unit = np.eye(self._movers)
        return unit[0] - slopes @ unit[given], float(np.sqrt(max(left[0, 0], 0)))

    def _exact_proxy(self, name: str) -> Followers:
        """As the method assumes, all that its inputs leave of the proxy is productivity."""
        roles = self._evidence.roles
        _, covariance, _ = self._with_movers(name)
        left_out = set(roles.get("instruments", ()))
        if not self._evidence.proxy_depends_on_free_inputs:
            left_out |= set(roles["free"])
        left_out -= {*roles["state"], *roles.get("conditioning", ())}
        given = [self._place[each] for each in self._cast.movers if each not in left_out]
        (_, on_given), left = regression(covariance, [0, self._movers], given)
        revealed, revealed_sd = self._revealed(given)
        signal_sd = np.sqrt(max(left[1, 1], 0))
        response = signal_sd / max(revealed_sd, _NO_VARIATION)
        if left[0, 1] < 0:
            self.notes.append(
                f"Given the inputs, {name!r} falls with the fit's productivity, which its method "
                "rules out. Here it rises."
            )
        slopes = on_given @ np.eye(self._movers)[given] + response * revealed
        on_labour = slopes[self._labour]
        if not self._evidence.proxy_depends_on_free_inputs:
            # The firm needs as much of it for output that labour adds as for any other.
            on_labour = response * self._params[list(roles["free"])].to_numpy()
        return Followers(
            slopes, on_labour, response * revealed, np.asarray(signal_sd), *np.zeros(2)
        )

    def _follower(self, name: str) -> Followers:
        """As in the data, with all that productivity and the inputs do not explain."""
        values, covariance, own = self._with_movers(name)
        (slopes,), left = regression(covariance, [self._movers], list(range(self._movers)))
        residual = values[:, -1] - values[:, :-1] @ slopes
        later = follows(self._rows.firm[own], self._rows.period[own])
        variance = max(left[0, 0], 0)
        persistence = 0.0
        if variance > _NO_VARIATION * covariance[-1, -1] and len(later):
            persistence = np.mean(residual[later] * residual[later - 1]) / variance
        # Its rows may be other than the movers', so its spread is set to theirs.
        implied = slopes @ self.dynamics.total_covariance @ slopes + variance
        scale = np.sqrt(covariance[-1, -1] / implied) if implied > 0 else 0.0
        revealed, revealed_sd = self._revealed(list(range(1, self._movers)))
        response = scale * slopes[0] * (name in self._cast.proxies)
        return Followers(
            scale * slopes,
            scale * slopes[self._labour],
            response * revealed,
            np.abs(response) * revealed_sd,
            np.asarray(scale * np.sqrt(variance)),
            np.clip(persistence, -MOST_PERSISTENCE, MOST_PERSISTENCE),
        )

    def _production(self) -> Production:
        evidence, used = self._evidence, self._used
        inputs = self.values[used][:, self._inputs]
        means = inputs.mean(axis=0)
        covariance = np.atleast_2d(np.cov(inputs.T, ddof=0))
        elasticities = np.asarray(self._params[list(evidence.inputs)], np.float64)
        # Exact for a Cobb-Douglas and a translog, and the nearest translog for a polynomial.
        by_row = evidence.elasticities[self._rows.chosen][used]
        curvature = np.linalg.lstsq(inputs - means, by_row - by_row.mean(axis=0))[0]
        curvature = (curvature + curvature.T) / 2

        paid = self._paid
        # The log of an elasticity varies by about its spread over its mean.
        varying = np.sqrt(np.diag(curvature @ covariance @ curvature)[paid]) / elasticities[paid]
        if (excess := _POSITIVE_WITHIN * varying.max(initial=0)) > 1:
            curvature = curvature / excess
            varying = varying / excess
            self.notes.append(
                f"The simulated technology has {1 / excess:.0%} of the fit's curvature. With more, "
                "some simulated firms would have a negative elasticity, and so no log share."
            )

        noise_variance = self.dynamics.noise_variance
        if evidence.noise is not None:
            noise_variance = float(evidence.noise[self._rows.chosen][used].var())
        shares = self.values[used][:, [self._place[name] for name in self._cast.shares]]
        unexplained = np.maximum(shares.var(axis=0) - varying**2, 0)
        on_noise = np.sqrt(np.minimum(unexplained / max(noise_variance, _NO_VARIATION), 1))
        own_variance = np.maximum(unexplained - noise_variance, 0)
        if evidence.noise_is_in_shares:
            on_noise = np.ones(len(paid))
            own_variance = np.zeros(len(paid))
        return Production(
            means,
            elasticities,
            curvature,
            np.asarray(np.sqrt(noise_variance)),
            on_noise,
            np.sqrt(own_variance),
        )

    def _expected_output(self, production: Production) -> Floats:
        """The controls' part, and the constant that gives output its mean in the data."""
        slopes = self._params[list(self._evidence.roles.get("controls", ()))].to_numpy()
        of_controls = np.nan_to_num(self._controls) @ slopes
        inputs = self.values[:, self._inputs] - production.means
        bend = np.sum(inputs @ production.curvature * inputs, axis=1) / 2
        left = self.values[:, -1] - of_controls - bend - self.values[:, 0]
        return np.asarray(of_controls + left[self._used].mean())

    def _capital(self) -> tuple[tuple[int, ...], float]:
        """The most persistent state input, and its spread given the other inputs."""
        states = [self._place[name] for name in self._evidence.roles["state"]]
        if not states:
            return (), 0.0
        transition, _, passing, _, _ = self.dynamics
        lost = np.diag(passing - transition @ passing)
        persistence = 1 - lost / np.diag(self.dynamics.total_covariance)
        capital = max(states, key=lambda place: persistence[place])
        inputs = np.atleast_2d(np.cov(self.values[self._used][:, self._inputs].T, ddof=0))
        own = self._inputs.index(capital)
        others = [number for number in range(len(inputs)) if number != own]
        return (capital,), float(np.sqrt(regression(inputs, [own], others)[1][0, 0]))
