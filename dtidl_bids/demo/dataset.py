"""A six-direction scan of the simulated brain, with motion and noise, as a BIDS dataset."""

from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dtidl_bids.base.errors import OutputError
from dtidl_bids.base.files import write_json, write_text
from dtidl_bids.base.types import Array
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.demo.phantom import Phantom, make_phantom
from dtidl_bids.derivatives.images import write_image, write_table
from dtidl_bids.estimators.canonical import DIRECTIONS
from dtidl_bids.inputs.text import read_json

NAME = "dtidl-bids demo (simulated)"
VOXEL_MM = 2.4
SNR = 16.0
READOUT_SECONDS = 0.04
SIX_DIRECTIONS = Gradients(np.r_[0.0, np.full(6, 1000.0)], np.r_[np.zeros((1, 3)), DIRECTIONS])


def write_dataset(root: Path, seed: int = 0) -> None:
    description = root / "dataset_description.json"
    if any(root.glob("*")) and not (description.exists() and read_json(description).get("Name") == NAME):
        raise OutputError(f"{root}: it holds other files; name another folder for the demo")
    write_json(description, {"Name": NAME, "BIDSVersion": "1.10.0", "DatasetType": "raw"})
    write_text(root / "README", "A simulated scan of a simulated brain, made by `dtidl demo`. No person was scanned.\n")
    phantom, rng = make_phantom(VOXEL_MM), np.random.default_rng(seed)
    motion = np.r_[np.zeros((1, 6)), rng.normal(0, [0.3, 0.3, 0.3, 0.005, 0.005, 0.005], (6, 6)).cumsum(axis=0)]
    common = {"TotalReadoutTime": READOUT_SECONDS, "B0FieldIdentifier": "pepolar"}

    dwi, reverse = root / "sub-demo/dwi/sub-demo_dwi", root / "sub-demo/fmap/sub-demo_dir-PA_epi"
    write_image(dwi.with_suffix(".nii.gz"), acquire(phantom, SIX_DIRECTIONS, motion, -1, rng), phantom.affine)
    write_table(dwi.with_suffix(".bvec"), SIX_DIRECTIONS, phantom.affine)
    write_json(dwi.with_suffix(".json"), common | {"PhaseEncodingDirection": "j-", "B0FieldSource": "pepolar"})
    write_image(
        reverse.with_suffix(".nii.gz"), acquire(phantom, SIX_DIRECTIONS[:1], motion[:1], 1, rng), phantom.affine
    )
    write_json(reverse.with_suffix(".json"), common | {"PhaseEncodingDirection": "j"})


def acquire(phantom: Phantom, table: Gradients, motion: Array, polarity: int, rng: np.random.Generator) -> Array:
    """`motion` is mm and radians along array axes. A polarity of 0 leaves the images undistorted."""
    voxels = np.moveaxis(np.indices(phantom.s0.shape, dtype=float), 0, -1)
    centre, size = (np.array(phantom.s0.shape) - 1) / 2, abs(phantom.affine[0, 0])
    from_sinus = voxels @ phantom.affine[:3, :3].T + phantom.affine[:3, 3] - [0, 45, -25]
    shift = polarity * READOUT_SECONDS * 60 * np.exp(-(from_sinus**2).sum(axis=-1) / (2 * 25**2))
    source = voxels - shift[..., None] * [0, 1, 0]
    volumes = []
    for number, parameters in enumerate(motion):
        turn = Rotation.from_rotvec(parameters[3:]).as_matrix()
        signal = phantom.s0 * tensor.attenuation(phantom.tensors, table[number : number + 1].rotated(turn.T))[..., 0]
        in_head = (source - centre - parameters[:3] / size) @ turn + centre
        volumes.append(ndimage.map_coordinates(signal, np.moveaxis(in_head, -1, 0)) * (1 - np.gradient(shift, axis=1)))
    clean = np.stack(volumes, axis=-1)
    real, imaginary = rng.normal(0, np.median(phantom.s0[phantom.brain]) / SNR, (2, *clean.shape))
    return np.hypot(clean + real, imaginary).astype(np.float32)
