"""Each stage beside its MRtrix peer, and the whole command, on sherbrooke with 2 threads. Name parts to run only those.

A peer's time is that of its command, on uncompressed files. Ours likewise includes reading and writing the images,
but not starting Python, which a run does once. It fails if a pair of results disagree.
"""

import itertools
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import nibabel as nib
import numpy as np
from dipy.tracking.utils import density_map
from scipy import ndimage

from benchmarks.common import THREADS, header, row, run_parts, scratch, watch
from dtidl_bids.cli.common import limit_threads
from dtidl_bids.core import tensor
from dtidl_bids.derivatives.images import write_image, write_table
from dtidl_bids.engine.store import load_result, save_result
from dtidl_bids.estimators.fit import fit
from dtidl_bids.estimators.weights import load_weights
from dtidl_bids.inputs.images import read_image
from dtidl_bids.preproc import alignment
from dtidl_bids.preproc.denoise import mppca
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.preproc.unring import unring
from dtidl_bids.tracts import tracking
from dtidl_bids.tracts.fibres import SEED_FA, STOP_FA, Fibres
from tests.support import real, scans

fewdir, yardstick = real.yardstick("fewdir"), real.yardstick("alignment")
STREAMLINES = 100000
ROUNDS = 5
COHORT = 6


class Race:
    def __init__(self, folder):
        self.folder, self.scan, self.disagreements = folder, scans.load("sherbrooke"), []
        self.mask = brain_mask(self.scan)
        self.write("dwi", self.scan.data)
        self.write("mask", self.mask)
        write_table(folder / "dwi.bvec", self.scan.gradients, self.scan.affine)

    def write(self, name, data):
        write_image(self.folder / f"{name}.nii", data, self.scan.affine)

    def read(self, name):
        return read_image(self.folder / f"{name}.nii")[0].squeeze()

    def load(self):
        return replace(self.scan, data=self.read("dwi"))

    def peer(self, words):
        began = time.perf_counter()
        subprocess.run([*words.split(), "-quiet", "-force", "-nthreads", str(THREADS)], cwd=self.folder, check=True)
        return time.perf_counter() - began

    def report(self, stage, ours, peer, theirs, agreement, agrees):
        row(stage, f"{ours:.1f}", peer, *((f"{theirs:.1f}", f"{theirs / ours:.1f}") if theirs else ("", "")), agreement)
        self.disagreements += [] if agrees else [stage]


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def median_seconds(*works):
    """For what is too short to time once. They take turns, so that a slow spell of the machine falls on all."""
    return np.median([[timed(work)[1] for work in works] for _ in range(ROUNDS)], axis=0)


def denoising(race):
    _, ours = timed(lambda: [*map(race.write, ("ours", "our_noise"), mppca(race.load().data, mask=race.mask))])
    theirs = race.peer("dwidenoise dwi.nii theirs.nii -mask mask.nii -noise noise.nii")
    ratio = race.read("our_noise")[race.mask] / race.read("noise")[race.mask]
    apart = np.nanmedian(np.abs(ratio - 1))
    race.report("MP-PCA", ours, "dwidenoise, masked", theirs, f"noise maps a median {apart:.1%} apart", apart < 0.05)


def ringing(race):
    _, ours = timed(lambda: race.write("ours", unring(race.load().data)))
    theirs = race.peer("mrdegibbs dwi.nii theirs.nii")
    removed = [(race.read(name) - race.scan.data)[race.mask].ravel() for name in ("ours", "theirs")]
    r = np.corrcoef(*removed)[0, 1]
    race.report("Gibbs", ours, "mrdegibbs", theirs, f"what they remove correlates {r:.3f}", r > 0.95)


def motion(race):
    """The peer registers each weighted volume to their mean, affinely. Its resampling, by a sinc, is not timed."""

    def correct():
        corrected = alignment.correct([race.load()], race.mask).scan
        race.write("ours", corrected.data)
        write_table(race.folder / "ours.bvec", corrected.gradients, corrected.affine)

    _, ours = timed(correct)
    race.write("mean", race.scan.mean_weighted())
    theirs, registered = 0.0, race.scan.data.copy()
    for number in np.flatnonzero(~race.scan.gradients.is_b0):
        race.write("one", race.scan.data[..., number])
        theirs += race.peer("mrregister one.nii mean.nii -type affine -affine affine.txt")
        race.peer("mrtransform one.nii moved.nii -linear affine.txt -template mean.nii -interp sinc -oversample 1")
        registered[..., number] = race.read("moved").clip(0)
    race.write("theirs", registered)
    write_table(race.folder / "theirs.bvec", race.scan.gradients, race.scan.affine)
    mine, peers, raw = (yardstick.motion(yardstick.load(race.folder / f"{n}.nii")) for n in ("ours", "theirs", "dwi"))
    scores = "; ".join(f"{key} {mine[key]:.3f} and {peers[key]:.3f} (raw {raw[key]:.3f})" for key in mine)
    no_loss = mine["signal"] <= 1.01 * peers["signal"] and mine["fa_p90"] >= 0.99 * peers["fa_p90"]
    race.report("motion and eddy currents", ours, "mrregister, volume by volume", theirs, scores, no_loss)


def tensors(race):
    save_result(race.folder, race.scan)
    ours, mapped, theirs = median_seconds(
        lambda: race.write("ours", fit(race.load(), race.mask).tensor),
        lambda: race.write("mapped", fit(load_result(race.folder), race.mask).tensor),
        lambda: race.peer("dwi2tensor dwi.nii tensor.nii -mask mask.nii -fslgrad dwi.bvec dwi.bval"),
    )
    race.peer("tensor2metric tensor.nii -fa fa.nii")
    plain = tensor.fractional_anisotropy(tensor.decompose(race.read("ours")[race.mask])[0])
    apart = np.nanmedian(np.abs(plain - race.read("fa")[race.mask]))
    race.report("WLLS", ours, "dwi2tensor", theirs, f"FA a median {apart:.4f} apart", apart < 0.005)
    same = np.array_equal(race.read("mapped"), race.read("ours"))
    race.report(
        "WLLS, from a mapped series", mapped, "dwi2tensor", theirs, f"{'the same' if same else 'other'} tensors", same
    )

    (ours,) = median_seconds(lambda: race.write("ours", fit(race.load(), race.mask, load_weights("dodti").network).fa))
    r = np.corrcoef(race.read("ours")[race.mask], plain)[0, 1]
    race.report("DoDTI", ours, "none at hand", None, f"FA correlates {r:.3f} with that of WLLS", r > 0.95)


def streamlines(race):
    """Both start from the series, seed in the same voxels, and have the same step, angle, FA and length limits."""

    def track():
        maps = fit(race.load(), race.mask)
        fibres = Fibres(maps.v1[..., None, :], maps.fa, race.scan.affine)
        lines = tracking.track(fibres, 0, THREADS).lines()
        nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), race.folder / "ours.tck")
        return fibres, len(lines)

    (fibres, count), ours = timed(track)
    fa = fibres.fa
    race.write("seeds", fa > SEED_FA * fibres.typical_fa)
    theirs = race.peer(
        f"tckgen dwi.nii theirs.tck -algorithm Tensor_Det -fslgrad dwi.bvec dwi.bval -seed_image seeds.nii "
        f"-mask mask.nii -select {STREAMLINES} -step {tracking.STEP_MM} -angle {tracking.MAX_TURN_DEGREES} "
        f"-cutoff {STOP_FA * fibres.typical_fa} "
        f"-minlength {tracking.LENGTH_MM[0]} -maxlength {tracking.LENGTH_MM[1]}"
    )
    densities = []
    for name in ("ours", "theirs"):
        lines = nib.streamlines.load(race.folder / f"{name}.tck").streamlines[::5]
        # A margin, since a streamline's last point may be beyond the grid.
        padded = race.scan.affine @ nib.affines.from_matvec(np.eye(3), [-2] * 3)
        density = density_map(lines, padded, np.add(fa.shape, 4))[2:-2, 2:-2, 2:-2]
        densities.append(ndimage.gaussian_filter(density.astype(float), 1)[race.mask])
    r = np.corrcoef(*densities)[0, 1]
    peer, agreement = f"tckgen Tensor_Det, {STREAMLINES:,}", f"densities correlate {r:.2f}"
    race.report(f"tracking, {count:,} streamlines", ours, peer, theirs, agreement, r > 0.8 and count >= STREAMLINES)


def stages():
    limit_threads(THREADS)
    header("stage", "seconds", "peer", "its seconds", "times faster", "agreement")
    with scratch() as folder:
        race = Race(folder)
        for stage in (denoising, ringing, tensors, streamlines, motion):
            stage(race)
    if race.disagreements:
        raise SystemExit(f"results disagree: {', '.join(race.disagreements)}")


def write_six_directions(folder):
    six = fewdir.Yardstick(scan := fewdir.load(real.series("sherbrooke")), 6)
    fewdir.make(scan, six.short, six.short_data, folder)
    return folder


def whole():
    with scratch() as folder:
        race, words = Race(folder), [sys.executable, "-m", "dtidl_bids", "--help"]
        unringing = race.peer("mrdegibbs dwi.nii theirs.nii")
        peers = [unringing + race.peer(f"dwidenoise dwi.nii theirs.nii {mask}") for mask in ("", "-mask mask.nii")]
        print(f"\ndwidenoise and mrdegibbs take {peers[0]:.0f} s, and {peers[1]:.0f} s with a mask")
        header("raw scan to profiles and report", "seconds", "over theirs, and masked", "peak GB", "the longest steps")
        for count, dataset in ((64, real.DATA / "sherbrooke"), (6, write_six_directions(folder / "six"))):
            seconds, peak, steps = watch(dataset, folder / str(count))
            longest = ", ".join(f"{name} {steps[name][0]:.0f}" for name in sorted(steps, key=steps.get)[:-6:-1])
            ratios = ", ".join(f"{seconds / theirs:.2f}" for theirs in peers)
            row(f"{count} directions", f"{seconds:.0f}", ratios, f"{peak:.1f}", longest)
    row("--help", f"{median_seconds(lambda: subprocess.check_output(words))[0]:.2f}", "", "", "")


def crowded():
    """Runs that share the cores without knowing of each other, and a cohort that one run shares them among."""
    with scratch() as folder, ThreadPoolExecutor(2) as pool:
        six = write_six_directions(folder / "six")
        alone, together = watch(six, folder / "alone")[0], pool.map(watch, [six] * 2, (folder / "a", folder / "b"))
        print(
            f"\none run takes {alone:.0f} s, and two at once {max(run[0] for run in together) / alone:.2f} times that"
        )
        for file, number in itertools.product([*six.glob("sub-01/dwi/*")], range(2, COHORT + 1)):
            copy = six / str(file.relative_to(six)).replace("sub-01", f"sub-{number:02}")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        seconds, peak, _ = watch(six, folder / "cohort")
        print(f"{COHORT} subjects take {seconds:.0f} s in {peak:.1f} GB: {COHORT * 3600 / seconds:.0f} an hour")


if __name__ == "__main__":
    run_parts(whole, crowded, stages)
