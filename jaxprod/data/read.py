"""Reading a panel from a CSV, Stata or Parquet file."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from jaxprod.data.panel import Panel
from jaxprod.errors import DataError, JaxprodError
from jaxprod.options import import_extra


def read_panel(path: str | os.PathLike[str], *, firm: str, time: str) -> Panel:
    """Read a `.csv`, `.dta` or `.parquet` file into a `Panel`.

    A CSV file is UTF-8 and comma-separated, with the column names in its first line.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no file {str(path)!r}. Check the path.")
    reader = _READERS.get(file.suffix.lower())
    if reader is None:
        raise DataError(
            f"Cannot tell the format of {file.name!r}. Save it as one of {', '.join(_READERS)}, "
            "or load it with pandas and pass the frame to Panel."
        )
    try:
        frame = reader(file, firm)
    except JaxprodError:
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        raise DataError(
            f"Cannot read {file.name!r} as a {file.suffix} file: {str(error).strip()}. "
            "Check that the file is whole and in that format."
        ) from error
    return Panel(frame, firm=firm, time=time)


def _read_csv(file: Path, firm: str) -> pd.DataFrame:
    try:
        # Read apart, because pandas would quietly rename a repeated column.
        header = pd.read_csv(file, header=None, nrows=1, dtype=str, keep_default_na=False).iloc[0]
        if len(header) == 1:
            raise DataError(
                f"The first line of {file.name!r} has no commas: {header[0][:80]!r}. Save the "
                "file with commas between the columns and their names in the first line."
            )
        names = [name.strip() for name in header]
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                file,
                header=0,
                names=range(len(names)),
                dtype={position: str for position, name in enumerate(names) if name == firm},
                index_col=False,
                low_memory=False,
            )
    except UnicodeDecodeError as error:
        raise DataError(f"{file.name!r} is not UTF-8 text. Save it as CSV UTF-8.") from error
    except pd.errors.ParserWarning as error:
        raise DataError(
            f"Rows of {file.name!r} have more fields than its first line has names. Name every "
            "column, and quote any value that contains a comma."
        ) from error
    frame.columns = pd.Index(names)
    if names.count(firm) == 1:
        frame[firm] = _ids_from_text(frame[firm])
    return frame


def _ids_from_text(text: "pd.Series[str]") -> "pd.Series[str] | pd.Series[int]":
    """Make ids integers only if nothing is lost: 007 and 7 are two firms."""
    text = text.str.strip()
    if text.dropna().str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        return text.astype("Int64") if text.hasnans else text.astype("int64")
    return text


def _read_stata(file: Path, firm: str) -> pd.DataFrame:
    # Stored codes, not their display: labels may repeat, and Stata's periods are whole numbers.
    return pd.read_stata(file, convert_categoricals=False, convert_dates=False)


def _read_parquet(file: Path, firm: str) -> pd.DataFrame:
    import_extra("pyarrow", "parquet", "Reading Parquet")
    # Nullable types keep every digit of integer ids that have missing values.
    frame = pd.read_parquet(file, dtype_backend="numpy_nullable")
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame


_READERS: dict[str, Callable[[Path, str], pd.DataFrame]] = {
    ".csv": _read_csv,
    ".dta": _read_stata,
    ".parquet": _read_parquet,
}
