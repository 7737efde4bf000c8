"""What the tensor and NODDI stages hand on."""

from dataclasses import dataclass, field

from dtidl_bids.base.types import Array, Json
from dtidl_bids.engine.graph import Key
from dtidl_bids.estimators import trust
from dtidl_bids.estimators.maps import TensorMaps
from dtidl_bids.noddi import fit as noddi
from dtidl_bids.noddi.fit import NoddiMaps
from dtidl_bids.stages.choice import Choice

TENSOR_SCALARS = ("fa", "md", "ad", "rd")


@dataclass(frozen=True, eq=False)
class Estimate:
    """`details` go into the sidecars."""

    choice: Choice
    maps: TensorMaps | NoddiMaps
    details: Json
    warnings: list[str]
    doubts: list[str] = field(default_factory=list)
    check: trust.HeldOut | None = None

    def directional(self) -> tuple[Array, Array, Array]:
        """FA, MD and the principal direction, which planning has made sure of."""
        maps = self.maps
        assert isinstance(maps, TensorMaps) and maps.fa is not None and maps.v1 is not None
        return maps.fa, maps.md, maps.v1

    def scalars(self) -> dict[tuple[str, str], Array]:
        """By model and parameter."""
        model, names = ("tensor", TENSOR_SCALARS) if isinstance(self.maps, TensorMaps) else ("noddi", noddi.PARAMETERS)
        return {(model, name): volume for name in names if (volume := getattr(self.maps, name)) is not None}


def scalar_columns(estimates: list[Estimate]) -> tuple[dict[str, Array], dict[str, str]]:
    """Each column's map and method. Those of the first estimator have pyAFQ's names."""
    maps, methods = {}, {}
    for estimate in estimates:
        method = estimate.choice.method
        ending = "" if method == estimates[0].choice.method else f"_{method}"
        for (model, name), volume in estimate.scalars().items():
            column = f"dti_{name}{ending}" if model == "tensor" else f"{model}_{name}"
            maps[column], methods[column] = volume, method
    return maps, methods


# Registration and tracking go by the first.
ESTIMATES = Key[list[Estimate]]("estimates")
