"""The HCP1065 atlas (Yeh 2022), and which of its labels stand for each tract."""

import re

import nibabel as nib
import numpy as np

from tests.support import real

# {} is L or R. The atlas files SLF I under the cingulum; here it belongs to neither.
PAIRED = {
    "Anterior Thalamic": "ThalamicRadiation{}_Anterior",
    "Corticospinal": "Cortico(spinal|bulbar)Tract{}",
    "Cingulum Cingulate": "Cingulum{}_(Frontal|Parolfactory)",
    "Cingulum Hippocampus": "Cingulum{}_Parahippocampal",
    "Inferior Fronto-occipital": "InferiorFrontoOccipitalFasciculus{}",
    "Inferior Longitudinal": "InferiorLongitudinalFasciculus{}",
    "Superior Longitudinal": "SuperiorLongitudinalFasciculus{}_[23]",
    "Arcuate": "ArcuateFasciculus{}",
    "Uncinate": "UncinateFasciculus{}",
}
CLASSIC = {f"{side} {name}": label.format(side[0]) for name, label in PAIRED.items() for side in ("Left", "Right")}
CLASSIC |= {"Forceps Minor": "ForcepsMinor", "Forceps Major": "ForcepsMajor"}
FURTHER = {
    f"{side} {name}": label.format(side[0])
    for name, label in {
        "Optic Radiation": "OpticRadiation{}",
        "Frontal Aslant": "FrontalAslantTract{}",
        "Posterior Arcuate": "ParietalAslantTract{}",
        "Vertical Occipital": "VerticalOccipitalFasciculus{}",
        "Superior Thalamic": "ThalamicRadiation{}_Superior",
    }.items()
    for side in ("Left", "Right")
} | {"Middle Cerebellar Peduncle": "MiddleCerebellarPeduncle"}


def load():
    folder = real.DATA / "hcp1065"
    return list(nib.streamlines.load(folder / "streamlines.tck").streamlines), (
        folder / "labels.txt"
    ).read_text().split()


def precision_and_recall(chosen, labels, pattern):
    wanted = np.array([bool(re.search(pattern, label)) for label in labels])
    return wanted[chosen].sum() / max(len(chosen), 1), wanted[chosen].sum() / wanted.sum()


def points_of(lines, labels, pattern):
    return np.concatenate([line for line, label in zip(lines, labels, strict=True) if re.search(pattern, label)])
