"""`calibrate`, and the simulator that it gives."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxprod.compiling import cache
from jaxprod.data.files.fingerprint import digest
from jaxprod.data.panels.panel import Floats, Panel
from jaxprod.dgp.base import Simulator, parameter
from jaxprod.dgp.calibration.cast import PRODUCTIVITY, Column, cast_of, columns_of
from jaxprod.dgp.calibration.economy import Departures, Economy
from jaxprod.dgp.calibration.evidence import FitEvidence, evidence_of
from jaxprod.dgp.calibration.fitting import CalibrationRows, EconomyFitter
from jaxprod.dgp.calibration.moments import moments_of
from jaxprod.errors import DataWarning, IdentificationWarning, OptionError, listing, warn_caller
from jaxprod.estimators.base import Estimator
from jaxprod.numerics.status import Status
from jaxprod.replicate.keys import run_key
from jaxprod.results import html, text
from jaxprod.results.fit import Fit
from jaxprod.results.release import refuse_in_mode

_SPREADS_AGREE_WITHIN = 0.15
# The simulated moments are means over panels that have about this many firms in all.
_FIRMS_FOR_MOMENTS, _MOST_PANELS = 20_000, 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SimulationInputs:
    """What a compiled study is given."""

    economy: Economy
    held: Floats  # variables x periods x firms, as in the data
    columns: tuple[Column | None, ...] = field(metadata={"static": True})  # series, then held


class Origin(NamedTuple):
    """What only the host needs of the fit."""

    method: str
    ids: Panel  # the firms and periods of the rows
    rows: CalibrationRows
    truth: dict[str, float]
    names: list[str]  # of the series in the table of moments
    moments: "pd.Series[float]"  # the data's
    has_noise: bool  # measured productivity does
    notes: list[str]


@dataclass(frozen=True, kw_only=True)
class Calibrated(Simulator):
    """An economy like a fit's own panel, from `calibrate`. Its options are departures from it.

    Each is 0 in the calibrated economy. Change them with `dataclasses.replace`, or with the `grid`
    of `monte_carlo`, which needs no new compilation.

    Attributes:
        proxy_noise: The share of a proxy's variance, given the inputs, that is noise in place of
            productivity.
        firm_effects: The share of the variance of productivity and the inputs that is permanent,
            beyond any firm effects that the fit has.
        sluggish_labour: The share of its last value that each free input keeps.
        persistent_wage: The share of the free inputs' variance, given productivity and capital,
            that comes from a firm's unobserved wage with a persistence of 0.95.
        capital_error: The variance of an error in capital with a persistence of 0.7, as a multiple
            of capital's given the other inputs. Capital is the most persistent state input.
    """

    proxy_noise: float = parameter(0.0, low=0, high=1)
    firm_effects: float = parameter(0.0, low=0, high=1)
    sluggish_labour: float = parameter(0.0, low=0, high=1)
    persistent_wage: float = parameter(0.0, low=0, high=1)
    capital_error: float = parameter(0.0, low=0)
    # By this a store knows whether it was made for the same economy.
    _fingerprint: str = field(repr=False)
    _compiled: SimulationInputs = field(repr=False, compare=False)
    _origin: Origin = field(repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.periods, self.firms) != self._compiled.economy.expected.shape[1:]:
            raise OptionError(
                "A calibrated economy has the firms and periods of its panel. For others, "
                "calibrate to a fit of another panel."
            )

    @property
    def truth(self) -> dict[str, float]:
        return dict(self._origin.truth)

    @property
    def notes(self) -> list[str]:
        """Where the economy differs from the fit or from its data."""
        return list(self._origin.notes)

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        series, _ = self._compiled.economy.simulate(key, self._departures)
        pairs = zip(self._compiled.columns, [*series, *self._compiled.held], strict=True)
        return {
            column.name: jnp.exp(values.T) if column.in_levels else values.T
            for column, values in pairs
            if column is not None
        }

    def sample(self, seed: int = 0, replication: int = 0) -> Panel:
        """One panel, with the data's names, firms and periods, and true productivity `omega`."""
        ids = self._origin.ids
        rows = self._origin.rows
        frame = ids.frame.copy()
        for name, values in self._rectangles(seed, replication).items():
            if name not in (ids.firm, ids.time):
                frame[name] = ids._series(np.asarray(values)[rows.firm, rows.period], name)
        return ids._with(frame)

    def moments(self) -> pd.DataFrame:
        """Each variable's mean, spreads, persistence and correlation with productivity.

        The columns are `data` and `simulated`. Spread is the standard deviation.
        """
        origin = self._origin
        panels = min(-(-_FIRMS_FOR_MOMENTS // self.firms), _MOST_PANELS)
        simulated = []
        with cache.scope():
            for number in range(panels):
                found = cache.run(_series, None, self, np.int64(number), effort=cache.Effort.LEAST)
                series, noise = map(np.array, found)
                noise[np.isnan(series[0])] = np.nan
                series[0] += origin.has_noise * noise
                measured = np.vstack([series, noise[None]])[: len(origin.names)]
                simulated.append(moments_of(measured, origin.names))
        mean = pd.concat(simulated, axis=1).mean(axis=1)
        return pd.DataFrame({"data": origin.moments, "simulated": mean})

    def summary(self) -> text.Summary:
        """The truth, the moments and the notes as text."""
        truth = "The truth: " + text.scalars(self.truth)
        table = text.table(self.moments())
        return text.summary(self._headline(), truth, table, text.paragraphs(self.notes))

    def _repr_html_(self) -> str:
        headline = f"{self._headline()}\nThe truth: {text.scalars(self.truth)}"
        table = html.table(self.moments())
        return html.block(html.paragraph(headline), table, html.bullets(self.notes))

    def _headline(self) -> str:
        return (
            f"An economy calibrated to a fit of {self._origin.method}: "
            f"{len(self._origin.ids):,} rows, {self.firms:,} firms, {self.periods:,} periods"
        )

    @property
    def _departures(self) -> Departures:
        return Departures(*(getattr(self, name) for name in Departures._fields))

    def _departing(self, departures: Mapping[str, float]) -> Self:
        return replace(self, **departures)  # type: ignore[arg-type]

    def _changes_anything(self, departure: str) -> bool:
        economy = self._compiled.economy
        return {
            "proxy_noise": bool(np.any(economy.followers.signal_sd)),
            "sluggish_labour": bool(economy.places.labour),
            "persistent_wage": bool(economy.places.labour),
            "capital_error": bool(economy.places.capital),
        }.get(departure, True)

    def _flatten(self) -> tuple[list[object], object]:
        return [self._departures, self._compiled], (self.firms, self.periods)

    @classmethod
    def _unflatten(cls, structure: object, leaves: object) -> Self:
        design = cls.__new__(cls)  # tracers must not meet the checks
        firms, periods = cast(tuple[int, int], structure)
        departures, compiled = cast(tuple[Departures, SimulationInputs], leaves)
        values = {"firms": firms, "periods": periods, "_compiled": compiled}
        for name, value in (values | departures._asdict()).items():
            design._store(name, value)
        return design


def calibrate(
    fit: Fit,
    estimators: Mapping[str, Estimator] | Iterable[Estimator] = (),
    **departures: float,
) -> Calibrated:
    """A simulator of the fit's own panel: its variables, firms, periods and gaps.

    The fit's estimates are the truth. How productivity and the inputs move is fitted to the data.

    Args:
        fit: One of the proxy, share or dynamic panel families.
        estimators: Other models that are to run on the simulated panels. Their further variables,
            such as another proxy, are simulated as they behave in the data.
        departures: Any options of `Calibrated`, such as `proxy_noise=0.2`.
    """
    refuse_in_mode("A calibrated economy")  # its panels hold real firms' ids and controls
    evidence, panel = evidence_of(fit), fit.panel
    parts = cast_of(evidence, panel, _roles_of(estimators))
    rows = CalibrationRows.of(fit, parts.simulated)
    fitter = EconomyFitter(fit, evidence, parts, rows)
    economy = fitter.economy()

    columns = columns_of([*parts.simulated, *parts.held], panel)
    own = None if PRODUCTIVITY in (each.name for each in columns) else Column(PRODUCTIVITY)
    # Every simulated panel has a column `time` of its own, which serves as a trend too.
    kept = [None if each == Column("time") and panel.time == "time" else each for each in columns]
    held = rows.laid_out(rows.values(panel, parts.held))

    names = ["productivity", *parts.simulated]
    measured = fitter.values
    if evidence.noise is not None:
        names.append("noise in output")
        measured = np.column_stack([measured, evidence.noise[rows.chosen]])
    moments = moments_of(rows.laid_out(measured), names)
    truth = _truth(fit, evidence, float(fitter.dynamics.transition[0, 0]))
    ids = panel._part(rows.chosen, panel.frame[[panel.firm, panel.time]])
    notes = [*_notes_on(fit), *fitter.notes]
    # The last digits of an estimate depend on the processor.
    numbers = np.round([*truth.values(), *moments, *np.ravel(economy.movers.transition)], 5)
    design = Calibrated(
        firms=int(rows.firm.max()) + 1,
        periods=int(rows.period.max()) + 1,
        _fingerprint=f"{fit._method} {digest(numbers)} {digest(economy.observed)}",
        _compiled=SimulationInputs(economy, held, (own, *kept)),
        _origin=Origin(
            fit._method, ids, rows, truth, names, moments, evidence.noise is None, notes
        ),
    )
    if doubt := _doubt_about_spreads(design.moments()):
        notes.append(doubt)
        warn_caller(doubt, DataWarning)
    return design._departing(departures)


def _roles_of(estimators: object) -> list[dict[str, tuple[str, ...]]]:
    given = estimators.values() if isinstance(estimators, Mapping) else estimators
    models = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, Estimator) for each in models):
        raise OptionError('estimators must be models, as in {"lp": jp.LevinsohnPetrin(...)}.')
    return [Estimator.roles(cast(Estimator, each)) for each in models]


def _truth(fit: Fit, evidence: FitEvidence, rho: float) -> dict[str, float]:
    truth = {str(name): float(value) for name, value in fit.params.items() if name != "const"}
    if "rho" not in (*evidence.inputs, *evidence.roles.get("controls", ())):
        truth["rho"] = rho
    return truth


def _notes_on(fit: Fit) -> Sequence[str]:
    notes, survey = [], fit._selection.survey
    if fit._status is Status.NO_ROOT:
        notes.append("The fit is no exact root, so its method may not return to it here either.")
    if any(remark.category is IdentificationWarning for remark in fit._said):
        notes.append(
            "The fit that gives the truth has a warning about its own estimate. If that is a false "
            "root, so is the truth here, and even its own method may settle on another."
        )
    roles = fit.model.roles()
    if set(roles.get("proxy", ())) & set(roles.get("flexible", ())) and not roles["log_share"]:
        notes.append(
            "The proxy is an input whose elasticity comes from no share. Productivity is then a "
            "linear function of the inputs here, any multiple of it fits too, and the method is "
            "not identified, as Gandhi, Navarro and Rivers show."
        )
    if getattr(fit.model, "survival", False):
        notes.append("Firms leave when they do in the data, so exit selects nobody here.")
    if survey.cluster is not None or survey.sampling_weights is not None:
        notes.append("Simulated firms are independent, and all have the same weight.")
    return notes


def _doubt_about_spreads(moments: pd.DataFrame) -> str:
    spreads = moments.xs("spread", level="moment")
    gaps = (spreads["simulated"] - spreads["data"]).abs()
    far = spreads.index[gaps > _SPREADS_AGREE_WITHIN * spreads["data"] + 1e-8]
    if far.empty:
        return ""
    return (
        f"The simulated spread of {listing(list(map(repr, far)))} is more than "
        f"{_SPREADS_AGREE_WITHIN:.0%} from the data's, so this economy is unlike your panel. Look "
        "at moments(), and at whether the fit is plausible."
    )


def _series(_: None, design: Calibrated, number: Array) -> tuple[Array, Array]:
    return design._compiled.economy.simulate(run_key(0, number), design._departures)
