"""NODDI beside AMICO, which is run from an environment of its own: `--amico PYTHON`."""

import argparse
import subprocess
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from torch import nn

from benchmarks.common import header, row, scratch
from dtidl_bids.compute.device import CPU
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.noddi import medn
from dtidl_bids.noddi.fit import fit_voxels, snr_range
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.shells import Protocol
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.training import medn_cache
from tests.support import datasets, scans, watson

ADULT = Diffusivities()
SPEED_COPIES = 5


class Perceptron(medn.TableNetwork):
    """The paper's baseline: three hidden layers of 150, with a tenth dropped in training."""

    def __init__(self, protocol):
        super().__init__(sum(protocol.counts))
        widths = [sum(protocol.counts) + 2 * len(protocol.counts), 150, 150]
        hidden = [layer for width in widths for layer in (nn.Linear(width, 150), nn.ReLU(), nn.Dropout(0.1))]
        self.layers = nn.Sequential(*hidden, nn.Linear(150, 3))
        self.lay_out(protocol)

    def forward(self, inputs):
        return self.layers(inputs)


def amico(python, signal, table):
    """icvf, isovf and odi, and the seconds of the fit."""
    with scratch() as folder:
        rows = -(-len(signal) // 100)
        for name, values in (("dwi", signal), ("mask", np.ones(len(signal)))):
            padded = np.concatenate([values, np.zeros((rows * 100 - len(values), *values.shape[1:]))])
            nib.Nifti1Image(padded.reshape(rows, 100, 1, *values.shape[1:]).astype(np.float32), np.eye(4)).to_filename(
                folder / f"{name}.nii"
            )
        np.savetxt(folder / "bvals", table.bvals[None])
        np.savetxt(folder / "bvecs", table.bvecs.T)
        command = [python, Path(__file__).with_name("amico_peer.py").resolve(), str(torch.get_num_threads())]
        seconds = float(
            subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout.split()[-1]
        )
        maps = [
            nib.load(folder / "AMICO" / "NODDI" / f"fit_{name}.nii.gz").get_fdata() for name in ("NDI", "FWF", "ODI")
        ]
    return np.stack(maps, axis=-1).reshape(-1, 3)[: len(signal)], seconds


def trained(signal, table, kind=None):
    protocol, snr, started = Protocol.of(table), medn_cache.covering(snr_range(signal, table)), time.perf_counter()
    torch.manual_seed(0)
    network = kind(protocol) if kind else medn.untrained(protocol, 0)
    medn_cache.train_for_protocol(network, protocol, int(table.is_b0.sum()), snr, ADULT, 0, CPU)
    return network, time.perf_counter() - started


def ours(signal, table, network=None):
    started = time.perf_counter()
    return fit_voxels(signal, table, network, ADULT, CPU)[:, :3], time.perf_counter() - started


def compare(title, reference, estimates):
    tissue = reference[:, 1] < 0.5
    header(title, "icvf error", "isovf error", "odi error", "icvf bias", "isovf bias", "odi bias")
    for name, (values, _) in estimates.items():
        error = (values - reference)[tissue].astype(float)
        row(name, *np.abs(error).mean(axis=0), *(f"{bias:+.3f}" for bias in error.mean(axis=0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--amico", required=True, metavar="PYTHON", help="a Python that has dmri-amico")
    python, scan = parser.parse_args().amico, scans.load("multishell")
    signal, table = scan.data[brain_mask(scan)], scan.gradients
    reference, (network, seconds) = amico(python, signal, table)[0], trained(signal, table)
    compare(
        "90 directions, against AMICO",
        reference,
        {"dictionary": ours(signal, table), "MEDN": ours(signal, table, network)},
    )

    many = np.tile(signal, (SPEED_COPIES, 1))
    header(f"{len(many)} voxels, {torch.get_num_threads()} threads", "voxels a second")
    for name, (_, took) in {
        "AMICO": amico(python, many, table),
        "dictionary": ours(many, table),
        "MEDN": ours(many, table, network),
    }.items():
        row(name, round(len(many) / took))
    print(f"\nTraining MEDN for this protocol took {seconds:.0f} s.")

    low, high = table.shells()
    few = np.r_[np.flatnonzero(table.is_b0)[:3], low[::2], high[::4]]
    short = signal[:, few], table[few]
    estimates = {"AMICO": amico(python, *short), "dictionary": ours(*short), "MEDN": ours(*short, trained(*short)[0])}
    compare("15 + 15 directions, against AMICO's 90", reference, estimates)

    simulated(python, reference[reference[:, 1] < 0.5])


def simulated(python, real_values):
    """Known truth, drawn evenly over wide ranges and as in the real brain. A network's error depends on which."""
    rng, bvecs = np.random.default_rng(1), datasets.directions(30)
    vectors = np.r_[np.zeros((3, 3)), bvecs, bvecs @ datasets.OBLIQUE]
    table, networks = Gradients(np.repeat([0.0, 1000, 2000], [3, 30, 30]), vectors), {}
    even = rng.uniform([0.1, 0, 0.03], [0.9, 0.5, 0.9], (3000, 3))
    for title, truth in (("even", even), ("as in the brain", rng.choice(real_values, 3000).clip([0.1, 0, 0.03], 0.99))):
        clean = np.array([watson.signal(*values, rng.standard_normal(3), table.bvals, vectors) for values in truth])
        real_part, imaginary = rng.normal(0, 1 / 20, (2, *clean.shape))
        noisy = np.hypot(clean + real_part, imaginary).astype(np.float32), table
        networks = networks or {"perceptron": trained(*noisy, Perceptron)[0], "MEDN": trained(*noisy)[0]}
        estimates = {"AMICO": amico(python, *noisy), "dictionary": ours(*noisy)}
        estimates |= {name: ours(*noisy, network) for name, network in networks.items()}
        compare(f"simulated, 30 + 30 directions, SNR 20, truth {title}", truth, estimates)


if __name__ == "__main__":
    main()
