"""Whole-brain tracking with DIPY's parallel EuDX."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial import KDTree

from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.tracts.fibres import SEED_FA, STOP_FA, Fibres
from dtidl_bids.tracts.streamlines import Streamlines

SEEDS = 200000
STEP_MM = 1.0
MAX_TURN_DEGREES = 40
LENGTH_MM = (24, 260)


def track(fibres: Fibres, seed: int, threads: int) -> Streamlines:
    """Streamlines in scanner mm, with points about 2 mm apart."""
    from dipy.data import default_sphere
    from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
    from dipy.tracking.tracker import eudx_tracking

    sphere, sizes, rng = default_sphere.subdivide(n=1), voxel_sizes(fibres.affine), np.random.default_rng(seed)
    present = fibres.axes.any(axis=-1)
    vertices = np.full(present.shape, -1, dtype=np.int32)
    vertices[present] = KDTree(np.r_[sphere.vertices, -sphere.vertices]).query(fibres.axes[present])[1] % len(
        sphere.vertices
    )
    sources = np.argwhere(present & (fibres.fa > SEED_FA * fibres.typical_fa)[..., None])
    if not len(sources):
        return Streamlines.of([])
    sources = sources[np.sort(rng.integers(len(sources), size=SEEDS))]
    # DIPY is given an upright grid, on which directions along array axes are directions in space.
    lines = eudx_tracking(
        (sources[:, :3] + rng.uniform(-0.5, 0.5, (SEEDS, 3))) * sizes,
        ThresholdStoppingCriterion(fibres.fa.astype(np.float64), STOP_FA * fibres.typical_fa),
        np.diag([*sizes, 1]),
        seed_directions=sphere.vertices[vertices[tuple(sources.T)]],
        pam=SimpleNamespace(peak_indices=vertices, peak_values=present.astype(float)),
        sphere=sphere,
        min_len=LENGTH_MM[0],
        max_len=LENGTH_MM[1],
        step_size=STEP_MM,
        max_angle=MAX_TURN_DEGREES,
        nbr_threads=threads,
        random_seed=seed + 1,
        seed_buffer_fraction=0.1,
    )
    upright = Streamlines.of(line[::2].astype(np.float32) for line in lines if len(line) * STEP_MM >= LENGTH_MM[0])
    to_scanner = (fibres.affine[:3, :3] / sizes).astype(np.float32)
    return Streamlines(upright.points @ to_scanner.T + fibres.affine[:3, 3].astype(np.float32), upright.counts)
