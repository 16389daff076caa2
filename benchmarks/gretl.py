"""gretl's `dpanel`, as a second peer for system GMM. It needs Debian's package `gretl`."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.measure import Timed

# Its own clock leaves out starting and reading, as the other sides' timings do.
_SCRIPT = """
open panel.csv --quiet
setobs id year --panel-vars
set stopwatch
loop {fits} --quiet
    dpanel 1 ; y l l(-1) k k(-1) const ; {instruments} --system --two-step --time-dummies --quiet
    matrix table = $coeff ~ $stderr
endloop
printf "result %.9f\\n%20.12f", $stopwatch, table[{{2, 3, 4, 5, 1}},]
"""
_INSTRUMENTS = "GMM(l,2,99) GMM(k,2,99) GMMlevel(l,1,1) GMMlevel(k,1,1)"


def system_gmm(frame: pd.DataFrame, fits: int) -> Timed:
    """One two-step fit. Its result is the estimates and errors of l, L.l, k, L.k and L.y."""
    if shutil.which("gretlcli") is None:
        raise SystemExit("The benchmark of system GMM needs gretlcli. Install the package gretl.")
    with TemporaryDirectory() as folder:
        frame[["id", "year", "y", "l", "k"]].to_csv(Path(folder, "panel.csv"), index=False)
        Path(folder, "fit.inp").write_text(_SCRIPT.format(fits=fits, instruments=_INSTRUMENTS))
        printed = subprocess.check_output(
            ["gretlcli", "-b", "-q", "fit.inp"], cwd=folder, text=True
        )
    seconds, *table = map(float, printed.rpartition("\nresult")[2].split()[:11])
    return Timed(np.reshape(table, (5, 2)), seconds, np.nan).each(fits)
