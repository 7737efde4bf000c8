"""Diffusion MRI from raw BIDS to learned tensor maps. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING, Any

from dtidl_bids.base.errors import DtidlError
from dtidl_bids.version import __version__

if TYPE_CHECKING:
    from dtidl_bids.api import NoddiMaps, TensorMaps, fit_noddi, fit_tensor

__all__ = ["DtidlError", "NoddiMaps", "TensorMaps", "__version__", "fit_noddi", "fit_tensor"]


def __getattr__(name: str) -> Any:
    # torch loads only when it is needed, so that --help is quick.
    if name in __all__:
        from dtidl_bids import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
