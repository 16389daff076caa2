"""The pieces of work that have a target. Each checks that all sides solve the same problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks import gretl, peer
from benchmarks.arithmetic import work_of_draws
from benchmarks.measure import Timed, timed
from benchmarks.plain import PlainProxy, PlainSystemGMM
from jaxprod.dgp.base import replicate
from jaxprod.montecarlo.program import StudyPlan, sample_for
from jaxprod.montecarlo.run import work_of_study
from jaxprod.replicate.work import Work

ROLES: dict[str, Any] = {"output": "y", "free": ["skilled", "unskilled"], "state": ["k"]}
CHILEAN_ACF = jp.ACF(**ROLES, proxy="m", degree=2)
SIMULATED_ACF = jp.ACF(output="y", free="l", state="k", proxy="m")
SYSTEM_GMM = jp.BlundellBond(
    output="y",
    free="l",
    state="k",
    ar1=True,
    time_effects=True,
    lags=[2, None],
    steps=2,
    collapse=False,
    centre=False,
    recentre=False,
)
_SAME, _PLAIN_DRAWS = 1e-5, 20


def plants(path: Path) -> jp.Panel:
    """A reference panel."""
    return jp.read_panel(path, firm="plant", time="year")


def _same(ours: Any, theirs: Any) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=_SAME, err_msg="different problems")


class Contest(ABC):
    """Its timings are of one draw or replication."""

    @abstractmethod
    def compile(self) -> dict[str, float]:
        """Run for the first time, and say how long compiling took."""

    @abstractmethod
    def work(self) -> Work:
        """What our side runs."""

    @abstractmethod
    def ours(self, seed: int) -> Timed:
        """jaxprod."""

    @abstractmethod
    def theirs(self, seed: int) -> Timed:
        """The fastest peer: StatsPAI, or for system GMM gretl if that is faster."""

    @abstractmethod
    def plain(self, seed: int) -> Timed:
        """NumPy and SciPy. The result is the share of runs in which it agrees with ours."""

    def details(self) -> dict[str, float]:
        """Any further figures."""
        return {}


class Draws(Contest):
    """The bootstrap of a proxy method. The peer's time for its fit is subtracted."""

    def __init__(self, model: Any, panel: jp.Panel, draws: int, peer_draws: int) -> None:
        self.model, self.panel, self.draws, self.peer_draws = model, panel, draws, peer_draws

    def compile(self) -> dict[str, float]:
        first, second = (timed(self.model.fit, self.panel) for _ in range(2))
        self.fit: jp.Fit = second.result
        once, twice = (timed(self.fit.bootstrap, 2, progress=False) for _ in range(2))
        return {
            "compiling the fit, s": first.wall - second.wall,
            "compiling the runs, s": once.wall - twice.wall,
        }

    def work(self) -> Work:
        return work_of_draws(self.fit)

    def ours(self, seed: int) -> Timed:
        drawn = timed(self.fit.bootstrap, self.draws, seed=seed, progress=False)
        self.boot: jp.Bootstrap = drawn.result
        return drawn.each(self.draws)

    def theirs(self, seed: int) -> Timed:
        fit = timed(peer.proxy_fit, self.model, self.panel)
        boot = timed(peer.proxy_fit, self.model, self.panel, self.peer_draws, seed)
        _same(self.fit.params, pd.Series(fit.result.coef)[self.fit.params.index])
        return Timed(None, boot.wall - fit.wall, boot.cpu - fit.cpu).each(self.peer_draws)

    def plain(self, seed: int) -> Timed:
        firms, start, side = (
            self.fit.nfirms,
            np.asarray(self.fit.params, np.float64),
            self._plain_side(),
        )
        _same(side.draw(np.ones(firms), start), start)
        weights = np.random.default_rng(seed).multinomial(firms, [1 / firms] * firms, _PLAIN_DRAWS)
        loop = timed(lambda: [side.draw(each.astype(float), start) for each in weights])
        gaps = np.abs(self.fit.bootstrap(weights=weights).draws.to_numpy() - loop.result)
        return loop._replace(result=np.mean(gaps.max(axis=1) < 1e-3)).each(_PLAIN_DRAWS)

    def details(self) -> dict[str, float]:
        return {
            "without a root, %": 100 * (self.boot.status == "no_root").mean(),
            "failed, %": 100 * self.boot.draws.isna().any(axis=1).mean(),
        }

    def _plain_side(self) -> PlainProxy | PlainSystemGMM:
        return PlainProxy(self.model, self.panel)


class SystemDraws(Draws):
    """The bootstrap of system GMM, against the faster peer's fit."""

    def __init__(self, path: Path) -> None:
        levels = pd.read_stata(path).astype(float)
        logs = {"y": "sales", "l": "labor", "k": "capital"}
        frame = levels[["id", "year"]].assign(**{k: np.log(levels[v]) for k, v in logs.items()})
        dummies = pd.get_dummies(frame["year"].astype(int), prefix="in", dtype=float)
        panel = jp.Panel(frame.join(dummies.iloc[:, 2:]), firm="id", time="year")
        super().__init__(SYSTEM_GMM, panel, 4800, 10)
        self.peers: list[dict[str, Timed]] = []

    def theirs(self, seed: int) -> Timed:
        fits = timed(lambda: [peer.system_gmm(self.panel.frame) for _ in range(self.peer_draws)])
        table = fits.result[0].detail.set_index("variable").loc[["l", "L1.l", "k", "L1.k", "L1.y"]]
        fit: Any = self.fit
        _same(fit.unrestricted.tidy().iloc[:5, :2], table[["coefficient", "se"]])
        other = gretl.system_gmm(self.panel.frame, self.peer_draws)
        _same(fit.unrestricted.tidy().iloc[:5, :2], other.result)
        self.peers.append({"StatsPAI": fits.each(self.peer_draws), "gretl": other})
        return min(self.peers[-1].values(), key=lambda each: each.wall)

    def details(self) -> dict[str, float]:
        return super().details() | {
            f"{name}, ms": 1e3 * median(each[name].wall for each in self.peers[1:])
            for name in self.peers[0]
        }

    def _plain_side(self) -> PlainSystemGMM:
        return PlainSystemGMM(self.panel.frame)


class Replications(Contest):
    """Our side simulates, searches and gives standard errors. The others only fit the panel."""

    design, count = jp.dgp.ACF2015(), 100

    def compile(self) -> dict[str, float]:
        return {"compiling the runs, s": timed(self._study, 1).wall - timed(self._study, 1).wall}

    def work(self) -> Work:
        with jax.enable_x64(True):
            return work_of_study(StudyPlan((SIMULATED_ACF,), None, 0.95), self.design, 0)

    def ours(self, seed: int) -> Timed:
        study = timed(self._study, self.count, seed)
        self.first = study.result.draws["estimate"].to_numpy()[:2]
        return study.each(self.count)

    def theirs(self, seed: int) -> Timed:
        fit = timed(peer.proxy_fit, SIMULATED_ACF, self.design.sample(seed))
        # It selects by another rule, so compare with all the roots that it found.
        roots = np.array(fit.result.diagnostics["acf_roots"])
        _same(self.first, min(roots, key=lambda root: np.abs(root - self.first).max()))
        return fit

    def plain(self, seed: int) -> Timed:
        panel, truth = self.design.sample(seed), np.array([*self.design.truth.values()])
        fit = timed(lambda: PlainProxy(SIMULATED_ACF, panel).draw(np.ones(len(panel.firms)), truth))
        return fit._replace(result=np.abs(fit.result - self.first).max() < 1e-3)

    def details(self) -> dict[str, float]:
        """Where the time goes: each part as a program of its own."""
        model, ones = SIMULATED_ACF, np.ones(self.design.firms)
        seconds: dict[str, float] = {}

        def part(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
            program = jax.jit(function)
            runs = [timed(lambda: jax.block_until_ready(program(*arguments))) for _ in range(50)]
            seconds[name] = min(run.wall for run in runs)
            return runs[0].result

        with jax.enable_x64(True):
            columns, _ = part("simulating", replicate, self.design, None, 0, 0)
            sample = sample_for(model, columns)
            data = part("preparing", model.prepare, sample)
            found = part("searching", model.search, data, ones)
            part("standard errors", model.infer, sample, data, found.solution[0])
        return {f"{name}, %": 100 * each / sum(seconds.values()) for name, each in seconds.items()}

    def _study(self, count: int, seed: int = 0) -> jp.Study:
        return jp.monte_carlo(self.design, {"acf": SIMULATED_ACF}, count, seed=seed, progress=False)


def _on_chile(model: Any, folder: Path) -> Contest:
    return Draws(model, plants(folder / "chile.csv"), 20_000, 150)


# For each, the least ratio to the peer, and how to set it up from the reference folder.
CONTESTS: dict[str, tuple[int, Callable[[Path], Contest]]] = {
    "ACF": (250, partial(_on_chile, CHILEAN_ACF)),
    "LP": (500, partial(_on_chile, jp.LevinsohnPetrin(**ROLES, proxy="m", degree=2))),
    "OP": (500, partial(_on_chile, jp.OlleyPakes(**ROLES, proxy="inv", degree=2))),
    "large ACF": (
        100,
        lambda _: Draws(SIMULATED_ACF, jp.dgp.ACF2015(firms=10_000).sample(), 1024, 15),
    ),
    "system GMM": (250, lambda folder: SystemDraws(folder / "bb2000.dta")),
    "Monte Carlo": (75, lambda _: Replications()),
}
