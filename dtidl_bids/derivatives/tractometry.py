"""Writing tracts, their profiles and the connectome."""

import tempfile
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np

from dtidl_bids.base.files import atomic
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.derivatives.columns import write_columns
from dtidl_bids.tracts.bundles import LesionLoad, Tract, visited
from dtidl_bids.tracts.connectome import Connectome
from dtidl_bids.tracts.profiles import NODES
from dtidl_bids.tracts.streamlines import Streamlines

SUMMARY: Json = {
    "tractID": {"Description": "The tract, under pyAFQ's name"},
    "status": {"Description": "found, interrupted (by abnormal tissue), missing, or outside the field of view"},
    "streamlines": {"Description": "Their number, which is no measure of strength"},
    "length": {"Description": "Their mean length", "Units": "mm"},
    "volume": {"Description": "Of the voxels that over 0.3% of them pass", "Units": "ml"},
}
LESION_LOAD: Json = {
    "lesion_share": {"Description": "The share of where the tract should be that lies in the lesion mask"},
    "disconnection": {"Description": "The share of its expected courses that pass through the lesion mask"},
}
TRACKED: Json = {"tracked": {"Description": "1 where streamlines placed the node, and 0 where the template alone did"}}


def write_bundles(
    folder: Path,
    source: str,
    tracts: list[Tract],
    shape: tuple[int, ...],
    affine: Array,
    loads: list[LesionLoad] | None,
    sidecar: Json,
) -> None:
    """The TRX, which is left out if no tract was found, and the table of all tracts."""
    name, found = f"{source}_desc-bundles_tractography", [tract for tract in tracts if len(tract.streamlines)]
    if found:
        _write_trx(folder / f"{name}.trx", found, shape, affine)
    masks = {tract: visited(tract.streamlines, shape, affine) for tract in found}
    values: list[list[object]] = [
        [tract.name for tract in tracts],
        [tract.status for tract in tracts],
        [len(tract.streamlines) for tract in tracts],
        [tract.streamlines.lengths.mean() if tract in found else np.nan for tract in tracts],
        [masks[tract].sum() * abs(np.linalg.det(affine)) / 1000 if tract in found else np.nan for tract in tracts],
    ]
    about = SUMMARY
    if loads is not None:
        values += [[load.share for load in loads], [load.disconnection for load in loads]]
        about = SUMMARY | LESION_LOAD
    write_columns(folder, name, dict(zip(about, values, strict=True)), about | sidecar)


def _write_trx(path: Path, tracts: list[Tract], shape: tuple[int, ...], affine: Array) -> None:
    from trx import trx_file_memmap as trx

    file = trx.TrxFile()
    every, lines = Streamlines.join(tract.streamlines for tract in tracts), nib.streamlines.ArraySequence()
    lines._data, lines._offsets, lines._lengths = every.points, every.starts.astype(np.uint32), every.counts
    file.streamlines = lines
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
    # The library's own zip holds the time of writing, so the same tracts would never give the same bytes.
    with atomic(path) as draft, tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        trx.save(file, str(unpacked := Path(scratch, "members")))
        with zipfile.ZipFile(draft, "w") as archive:
            for member in sorted(member for member in unpacked.rglob("*") if member.is_file()):
                entry = zipfile.ZipInfo(member.relative_to(unpacked).as_posix())
                entry.external_attr = 0o644 << 16
                archive.writestr(entry, member.read_bytes())


def label(name: str) -> str:
    """
    >>> label("Left Inferior Fronto-occipital")
    'LeftInferiorFrontooccipital'
    """
    return "".join(filter(str.isalnum, name))


def write_single_tracts(
    folder: Path, source: str, tracts: list[Tract], shape: tuple[int, ...], affine: Array, formats: tuple[str, ...]
) -> None:
    """A file a tract in each of the formats that cannot name groups."""
    grid = {"voxel_to_rasmm": affine, "voxel_sizes": voxel_sizes(affine), "dimensions": shape}
    headers = {"tck": None, "trk": grid | {"voxel_order": "".join(nib.aff2axcodes(affine))}}
    for form in headers.keys() & formats:
        for tract in (tract for tract in tracts if len(tract.streamlines)):
            lines = nib.streamlines.Tractogram(tract.streamlines.lines(), affine_to_rasmm=np.eye(4))
            with atomic(folder / f"{source}_tract-{label(tract.name)}_tractography.{form}") as draft:
                nib.streamlines.save(lines, draft, header=headers[form])


def read_bundles(path: Path) -> dict[str, Streamlines]:
    from trx import trx_file_memmap as trx

    file = trx.load(str(path))
    try:
        every = Streamlines(np.array(file.streamlines._data), np.array(file.streamlines._lengths, dtype=int))
        return {name: every.take(np.array(numbers)) for name, numbers in file.groups.items()}
    finally:
        file.close()


def write_profiles(
    folder: Path, source: str, profiles: dict[str, dict[str, Array]], methods: dict[str, str], sidecar: Json
) -> None:
    """`methods` gives each column's estimator. A tract with no nodes has no rows, as in pyAFQ."""
    columns: dict[str, Array] = {
        "tractID": np.repeat(list(profiles), NODES),
        "nodeID": np.tile(np.arange(NODES), len(profiles)),
    }
    columns |= {name: np.ravel([tract[name] for tract in profiles.values()]) for name in (*methods, *TRACKED)}
    about = {name: {"Description": f"By {method}; diffusivities in mm^2/s"} for name, method in methods.items()}
    write_columns(folder, f"{source}_desc-profiles_tractography", columns, about | TRACKED | sidecar, extension=".csv")


def write_connectome(folder: Path, source: str, connectome: Connectome, sidecar: Json) -> None:
    for label, matrix, about in (
        ("count", connectome.counts, "Streamlines that end in both regions"),
        ("fa", connectome.mean_fa, "Their mean FA"),
    ):
        columns = {"label": connectome.labels} | dict(zip(map(str, connectome.labels), matrix.T, strict=True))
        write_columns(folder, f"{source}_desc-{label}_connectome", columns, {"Description": about} | sidecar)
