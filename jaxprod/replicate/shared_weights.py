"""One draw of a panel's firms, shared by the fits of all its cells."""

import threading
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxprod.data.panels.panel import Floats, Indices
from jaxprod.data.samples.padding import rung
from jaxprod.replicate.weights import Scheme

_MOST_KEPT_BYTES, _DRAWS_A_PAGE = 2**29, 32
_LOCK = threading.Lock()


@dataclass
class SharedWeights:
    """Drawing every firm again for each cell would take longer than the cells, so it keeps them."""

    scheme: Scheme
    firms: Indices  # those that the scheme draws, by their place in `panel.firms`
    _pages: dict[int, NDArray[Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_pages": {}}

    def scheme_for(self, firms: Indices, used: Indices) -> Scheme:
        """That of a cell with these of the panel's firms, of which its fit has `used` some."""
        return self.scheme._replace(
            weights=partial(self.of, firms[used]),
            cluster=self.scheme.cluster[np.searchsorted(self.firms, firms[used])],
            for_panel=lambda numbers: self.scheme.for_panel(numbers)[:, firms],
        )

    def of(self, firms: Indices, numbers: NDArray[np.int64], width: int) -> Floats:
        """Draws x `width`. Columns beyond the firms are 0."""
        weights = np.zeros((len(numbers), width))
        columns = np.searchsorted(self.firms, firms)
        pages, rows = np.divmod(numbers, _DRAWS_A_PAGE)
        for page in np.unique(pages).tolist():
            own = pages == page
            weights[own, : len(firms)] = self._page(page)[:, columns][rows[own]]
        return weights

    def _page(self, page: int) -> NDArray[Any]:
        with _LOCK:
            if page in self._pages:
                return self._pages[page]
            numbers = np.minimum(
                page * _DRAWS_A_PAGE + np.arange(_DRAWS_A_PAGE), self.scheme.draws - 1
            )
            weights = np.asarray(self.scheme.weights(numbers, rung(len(self.firms), 1024)))
            weights = weights[:, : len(self.firms)]
            if (weights <= 255).all() and not (weights % 1).any():
                weights = weights.astype(np.uint8)
            if (len(self._pages) + 1) * weights.nbytes <= _MOST_KEPT_BYTES:
                self._pages[page] = weights
            return weights
