"""Ways in which a panel can fall short of what a model needs."""

import numpy as np

from jaxprod.data.grammar.parsing import parse


def columns_of(model, frame):
    """The outcome's column, then the others that the model reads."""
    names = (name for own in model.roles().values() for name in own)
    return list(dict.fromkeys(parse(name, list(frame)).columns[0] for name in names))


def _few_rows(frame, columns):
    return frame[frame["firm"].isin([0, 4])].groupby("firm").head(2)


def _infinite(frame, columns):
    return frame.assign(**{columns[1]: frame[columns[1]].mask(frame.index % 97 == 5, -np.inf)})


def _mistyped_year(frame, columns):
    return frame.assign(year=frame["year"].mask(frame.index == len(frame) - 1, 10**12))


# These keep the sample's shape, and so compile nothing.
DEGENERATE = {
    "constant input": lambda frame, columns: frame.assign(**{columns[1]: 2.0}),
    "constant last variable": lambda frame, columns: frame.assign(**{columns[-1]: 0.0}),
    "duplicated input": lambda frame, columns: frame.assign(
        **{columns[min(2, len(columns) - 1)]: frame[columns[1]]}
    ),
    "constant output": lambda frame, columns: frame.assign(**{columns[0]: 1.0}),
    "perfect fit": lambda frame, columns: frame.assign(**{columns[0]: frame[columns[1]]}),
    "no change within firms": lambda frame, columns: frame.assign(
        **frame.groupby("firm")[columns].transform("first")
    ),
    "levels": lambda frame, columns: frame.assign(**np.exp(frame[columns[:3]])),
    "huge values": lambda frame, columns: frame.assign(**{columns[1]: 1e200 * frame[columns[1]]}),
}
RESHAPED = {
    "infinite values": _infinite,
    "one firm": lambda frame, columns: frame[frame["firm"] == frame["firm"].mode()[0]],
    "two firms": lambda frame, columns: frame[frame["firm"].isin([0, 4])],
    "one period": lambda frame, columns: frame[frame["year"] == frame["year"].max()],
    "two periods": lambda frame, columns: frame[frame["year"] >= frame["year"].max() - 1],
    "all firms seen once": lambda frame, columns: frame.assign(firm=range(len(frame))),
    "no exits": lambda frame, columns: frame[
        frame.groupby("firm")["year"].transform("size") == frame["year"].nunique()
    ],
    "fewer rows than coefficients": _few_rows,
    "a mistyped year": _mistyped_year,
}
