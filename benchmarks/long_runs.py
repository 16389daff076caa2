"""Memory over long or large runs, each done once. The exit status is 1 if one takes too much."""

import sys
from pathlib import Path

import pandas as pd

import jaxprod as jp
from benchmarks.contests import CHILEAN_ACF, SIMULATED_ACF, SYSTEM_GMM, plants
from benchmarks.measure import in_fresh_process, machine, peak_gigabytes, read_options, timed

DRAWS, REPLICATIONS, FIRMS = 1_000_000, (100, 2000), 50_000
MOST_GIGABYTES_DRAWN, MOST_GROWTH, MOST_GIGABYTES_GMM = 1.5, 1.1, 4


def many_draws(path: Path) -> tuple[dict[str, float], bool]:
    """Of ACF, with their compilation."""
    boot = timed(CHILEAN_ACF.fit(plants(path)).bootstrap, DRAWS, progress=False)
    counts = {f"draws {kind}": count for kind, count in boot.result.status.value_counts().items()}
    figures = {f"{DRAWS:,} ACF draws, s": boot.wall, "their peak GB": peak_gigabytes(), **counts}
    return figures, peak_gigabytes() < MOST_GIGABYTES_DRAWN


def many_replications(_: Path) -> tuple[dict[str, float], bool]:
    """The peak after a short study, and after a long one."""
    peaks = {}
    for count in REPLICATIONS:
        jp.monte_carlo(jp.dgp.ACF2015(), {"acf": SIMULATED_ACF}, count, progress=False)
        peaks[f"{count:,} replications, peak GB"] = peak_gigabytes()
    return peaks, max(peaks.values()) < MOST_GROWTH * min(peaks.values())


def many_firms(_: Path) -> tuple[dict[str, float], bool]:
    """System GMM over 10 years."""
    panel = jp.dgp.BlundellBond(firms=FIRMS, noise_sd=0).sample()
    SYSTEM_GMM.fit(panel)
    fit = timed(SYSTEM_GMM.fit, panel)
    figures = {f"system GMM, {FIRMS:,} firms, s a fit": fit.wall, "its peak GB": peak_gigabytes()}
    fit.result.bootstrap(20, progress=False)
    figures["with 20 draws"] = peak_gigabytes()
    return figures, peak_gigabytes() < MOST_GIGABYTES_GMM


def main() -> int:
    """Print the figures."""
    _, path = read_options(__doc__, "chile.csv")
    runs = [in_fresh_process(run, path) for run in (many_draws, many_replications, many_firms)]
    figures = pd.concat([pd.Series(each) for each, _ in runs])
    print(f"{machine()}\n\n{figures.to_string(float_format='{:,.2f}'.format)}")
    return int(not all(within for _, within in runs))


if __name__ == "__main__":
    sys.exit(main())
