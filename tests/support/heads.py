"""A real head, small enough to spoil in many ways."""

from dataclasses import replace
from functools import cache

import numpy as np

from dtidl_bids.core.frames import array_to_scanner
from tests.support import datasets, scans


def binned(scan, factors):
    shape = [length // factor for length, factor in zip(scan.data.shape, factors, strict=False)]
    blocks = [n for pair in zip(shape, factors, strict=True) for n in pair]
    data = scan.data[tuple(slice(n * f) for n, f in zip(shape, factors, strict=True))].reshape(*blocks, -1)
    return replace(scan, data=data.mean(axis=(1, 3, 5)), affine=scan.affine @ np.diag([*factors, 1]))


@cache
def small():
    """4 mm voxels, a b0 and 16 directions at b = 1000. Its data must not be changed."""
    return binned(scans.load("philips_16dir"), (2, 2, 2)).crop((slice(8, 56), slice(4, 60), slice(2, 40)))


def write(root, scan, name="sub-01_dwi", sidecar=None):
    table = scan.gradients.bvals, scan.gradients.bvecs @ array_to_scanner(scan.affine).T
    return datasets.write_series(root, name, table, scan.data, scan.affine, sidecar)
