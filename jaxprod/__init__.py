"""Production functions and firm productivity in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxprod._api import *  # noqa: F403
else:
    # The public names load on first use, so that `jaxprod --help` does not wait for JAX.
    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            with importlib.import_module("jaxprod.machine").collections_paused():
                api = importlib.import_module("jaxprod._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'jaxprod' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
