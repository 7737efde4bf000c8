"""Writing region tables, and an atlas's labels on the scan's grid."""

from pathlib import Path

from dtidl_bids.base.types import Array, Json
from dtidl_bids.derivatives.columns import write_columns
from dtidl_bids.derivatives.images import write_volume
from dtidl_bids.stats.regions import MIN_IN_VIEW, STATISTICS, Region, summarise

ABOUT = {
    "in_view": f"The share of the region that is in view and has signal. Under {MIN_IN_VIEW}, the region is missing",
    "voxels": "Its voxels within the brain mask, those that it shares with other regions too",
}


def _names(regions: list[Region]) -> Json:
    return {"index": [region.index for region in regions], "name": [region.name for region in regions]}


def write_statistics(
    folder: Path,
    source: str,
    atlas: str,
    regions: list[Region],
    maps: dict[str, Array],
    methods: dict[str, str],
    sidecar: Json,
) -> None:
    about = ABOUT | {
        f"{name}_{label}": f"By {method}; diffusivities in mm^2/s"
        for name, method in methods.items()
        for label in STATISTICS
    }
    columns = _names(regions) | {"in_view": [region.in_view for region in regions]} | summarise(regions, maps)
    described = {name: {"Description": words} for name, words in about.items()}
    write_columns(folder, f"{source}_seg-{atlas}_scalarstats", columns, described | sidecar)


def write_labels(
    folder: Path, source: str, atlas: str, regions: list[Region], labels: Array, affine: Array, sidecar: Json
) -> None:
    name, about = f"{source}_seg-{atlas}_dseg", {"Description": "Where regions overlap, the smallest shows"}
    write_volume(folder, name, labels, affine, about | sidecar)
    write_columns(folder, name, _names(regions), None)
