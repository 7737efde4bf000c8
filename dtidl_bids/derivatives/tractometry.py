"""Writing tracts, their profiles and the connectome."""

from pathlib import Path

import nibabel as nib
import numpy as np

from dtidl_bids.base.files import atomic
from dtidl_bids.base.types import Array, Json
from dtidl_bids.derivatives.columns import write_columns
from dtidl_bids.tracts.bundles import NODES, Tract, share_within, volume_ml
from dtidl_bids.tracts.connectome import Connectome

SUMMARY: Json = {
    "tractID": {"Description": "The tract, under pyAFQ's name"},
    "status": {"Description": "found, missing (under 10 streamlines), or outside the field of view"},
    "streamlines": {"Description": "Their number after cleaning"},
    "length": {"Description": "Their mean length", "Units": "mm"},
    "volume": {"Description": "Of the voxels that they visit", "Units": "ml"},
}
LESION_SHARE: Json = {"lesion_share": {"Description": "The share of that volume which lies in the lesion mask"}}


def write_bundles(
    folder: Path, source: str, tracts: list[Tract], mask: Array, affine: Array, lesion: Array | None, sidecar: Json
) -> None:
    """The TRX, which is left out if no tract was found, and the table of all tracts."""
    name, found = f"{source}_desc-bundles_tractography", [tract for tract in tracts if len(tract.streamlines)]
    if found:
        _write_trx(folder / f"{name}.trx", found, mask.shape, affine)
    values: list[list[object]] = [
        [tract.name for tract in tracts],
        [tract.status for tract in tracts],
        [len(tract.streamlines) for tract in tracts],
        [tract.streamlines.lengths.mean() if tract in found else np.nan for tract in tracts],
        [volume_ml(tract, affine) if tract in found else np.nan for tract in tracts],
    ]
    about = SUMMARY
    if lesion is not None:
        values.append([share_within(tract, lesion, affine) if tract in found else np.nan for tract in tracts])
        about = SUMMARY | LESION_SHARE
    write_columns(folder, name, dict(zip(about, values, strict=True)), about | sidecar)


def _write_trx(path: Path, tracts: list[Tract], shape: tuple[int, ...], affine: Array) -> None:
    from trx import trx_file_memmap as trx

    file = trx.TrxFile()
    file.streamlines = nib.streamlines.ArraySequence(line for tract in tracts for line in tract.streamlines.lines())
    file.streamlines._offsets = file.streamlines._offsets.astype(np.uint32)
    ends = np.cumsum([len(tract.streamlines) for tract in tracts])
    file.groups = {
        t.name: np.arange(end - len(t.streamlines), end, dtype=np.uint32) for t, end in zip(tracts, ends, strict=True)
    }
    file.header = {
        "DIMENSIONS": np.array(shape, dtype=np.uint16),
        "VOXEL_TO_RASMM": affine.astype(np.float32),
        "NB_VERTICES": int(file.streamlines.total_nb_rows),
        "NB_STREAMLINES": int(ends[-1]),
    }
    with atomic(path) as draft:
        trx.save(file, str(draft))


def read_bundles(path: Path) -> dict[str, list[Array]]:
    from trx import trx_file_memmap as trx

    file = trx.load(str(path))
    try:
        return {
            name: [np.array(line) for line in file.streamlines[np.array(numbers)]]
            for name, numbers in file.groups.items()
        }
    finally:
        file.close()


def write_profiles(
    folder: Path, source: str, profiles: dict[str, dict[str, Array]], methods: dict[str, str], sidecar: Json
) -> None:
    """`methods` gives each column's estimator. A tract that was not found has no rows, as in pyAFQ."""
    columns: dict[str, Array] = {
        "tractID": np.repeat(list(profiles), NODES),
        "nodeID": np.tile(np.arange(NODES), len(profiles)),
    }
    columns |= {name: np.ravel([tract[name] for tract in profiles.values()]) for name in methods}
    about = {name: {"Description": f"By {method}; diffusivities in mm^2/s"} for name, method in methods.items()}
    write_columns(folder, f"{source}_desc-profiles_tractography", columns, about | sidecar, extension=".csv")


def write_connectome(folder: Path, source: str, connectome: Connectome, sidecar: Json) -> None:
    for label, matrix, about in (
        ("count", connectome.counts, "Streamlines that end in both regions"),
        ("fa", connectome.mean_fa, "Their mean FA"),
    ):
        columns = {"label": connectome.labels} | dict(zip(map(str, connectome.labels), matrix.T, strict=True))
        write_columns(folder, f"{source}_desc-{label}_connectome", columns, {"Description": about} | sidecar)
