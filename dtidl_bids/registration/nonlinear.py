"""Affine, then non-linear registration of a brain to the template.

The map runs from the subject to the template. Every point of the subject's field of view then has something to
be compared with, so a brain that is only partly covered needs no special care.
"""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import torch
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.filters import gaussian
from dtidl_bids.core.frames import grid_in_mm, rotations_of
from dtidl_bids.core.tensor import traceless_rotation
from dtidl_bids.core.volume import Volume
from dtidl_bids.registration import demons
from dtidl_bids.registration.abnormal import find_lacking, find_lesions, find_ventricles, suspicion
from dtidl_bids.registration.affine import find_affine
from dtidl_bids.registration.channels import BRAIN, FA, SHAPE, TISSUE, Channels, Target
from dtidl_bids.registration.deformation import Comparison, Level, deform, near_brain, on_lattice
from dtidl_bids.registration.warp import Warp

# Knots 20, 10 and 5 mm apart. With each, how far the anatomy may still lie from the template's before it, in mm.
LEVELS = (
    (Level(knot_step=8, sample_step=2, blur_mm=4.0, iterations=30), 5.0),
    (Level(knot_step=4, sample_step=2, blur_mm=2.5, iterations=30), 3.6),
    (Level(knot_step=2, sample_step=1, blur_mm=0.0, iterations=15), 2.5),
)
FINAL_TOLERANCE_MM = 2.5
COARSEST_STEP = LEVELS[0][0].knot_step
# How much each kind of channel counts.
TISSUE_WEIGHT = 0.5
FA_WEIGHT = 1.0
SHAPE_WEIGHT = 1.0
# Fluid gives way, so a ventricle can shrink to the template's without stretching the tissue around it.
FLUID_STIFFNESS = 0.1
# With the template, the least for a sound registration: the brains' overlap, and the correlation of FA.
MIN_DICE = 0.85
MIN_CORRELATION = 0.55
# The warp is supple enough to bring a mirrored head's FA to 0.7, but not its fibres' directions: they stay under 0.4,
# where a very ill brain has 0.68. Disease fades a tensor, and hardly turns it.
MIN_DIRECTION_AGREEMENT = 0.5
# Or FA must fit this well, as it does in a healthy head whose gradient table is at fault.
CERTAIN_CORRELATION = 0.8
# After the affine alone, for the directions to be used.
MIN_FIRST_AGREEMENT = 0.25


@dataclass(frozen=True, eq=False)
class Registration:
    """The scores are taken within the field of view, and away from what is `abnormal` or was ignored."""

    warp: Warp
    # Without the finest level, whose wrinkles would mislead a streamline.
    smooth_warp: Warp
    # The overlap of the two brains.
    dice: float
    # Of their FA.
    correlation: float
    # The correlation of their tensors' shapes, with the flip or swap of the table's axes that suits it best.
    direction_agreement: float
    least_jacobian: float
    abnormal: Volume
    # The template's brain that the scan's mask leaves out.
    lacking: Volume
    ventricles: Volume
    # If not, the gradient table seems to be wrong.
    used_directions: bool

    @property
    def sound(self) -> bool:
        fibres_fit = self.direction_agreement >= MIN_DIRECTION_AGREEMENT or self.correlation >= CERTAIN_CORRELATION
        return self.dice >= MIN_DICE and self.correlation >= MIN_CORRELATION and fibres_fit


def register(subject: Channels, template: Channels, device: torch.device = CPU) -> Registration:
    """Of a diffusion scan's channels to the tensor template's."""
    matrix = find_affine(_outline(subject), _outline(template), device)
    brains = _Brains(on_lattice(subject, matrix, COARSEST_STEP), template, matrix)
    matched = replace(template, images=template.images[: SHAPE.stop])

    smooth = replace(Warp.identity((2, 2, 2), subject.affine), matrix=matrix)
    for level, tolerance_mm in LEVELS:
        smooth = deform(brains.comparison(smooth, tolerance_mm), matched, smooth, level, device)
    warp = demons.refine(brains.comparison(smooth, FINAL_TOLERANCE_MM), matched, smooth, device)

    # The finest level can bend any image toward the template, so the judgement is made before it.
    dice, correlation = brains.scores()
    return Registration(
        warp=warp,
        smooth_warp=smooth,
        dice=dice,
        correlation=correlation,
        direction_agreement=float(brains.agreements.max()),
        least_jacobian=float(warp.least_determinants().min()),
        used_directions=bool(brains.directions_fit),
        abnormal=Volume(brains.lesions, brains.subject.affine),
        lacking=Volume(brains.lacking, brains.subject.affine),
        ventricles=Volume(brains.ventricles, brains.subject.affine),
    )


class _Brains:
    """The subject on its lattice beside the template, and what is known so far of where they cannot be compared."""

    def __init__(self, subject: Channels, template: Channels, matrix: Array) -> None:
        self.subject = subject
        self.template = Target.of(template, 0, CPU)
        self.points = grid_in_mm(subject.ignored.shape, subject.affine)
        self.compared = near_brain(subject.images[BRAIN] > 0.5) & ~subject.ignored
        self.ventricles = find_ventricles(subject, matrix)
        self.directions_fit: bool | None = None

    def comparison(self, warp: Warp, tolerance_mm: float) -> Comparison:
        """For the next level, with the disease that shows once the template is laid on by this warp."""
        self.expected = self.template.at(as_float(warp.forward(self.points), CPU)).numpy()
        self.lesions = find_lesions(self.subject, self.expected, self.ventricles, tolerance_mm)
        self.lacking = find_lacking(self.subject, self.expected, tolerance_mm)
        abnormal = self.lesions | self.lacking
        images = _turned(self.subject, warp)
        to_template = rotations_of((warp.matrix @ self.subject.affine)[:3, :3])
        self.agreements = _direction_agreements(images, self.expected, self.compared & ~abnormal, to_template)
        if self.directions_fit is None:
            self.directions_fit = self.agreements.argmax() == 0 and self.agreements[0] >= MIN_FIRST_AGREEMENT

        images[FA : SHAPE.stop] += suspicion(self.subject, self.expected) * (self.expected - images)[FA : SHAPE.stop]
        images, weights = _to_compare(images, self.expected, self.compared, abnormal, self.subject.ignored)
        weights[SHAPE] *= self.directions_fit
        return Comparison(images, weights, 1 - (1 - FLUID_STIFFNESS) * self.ventricles, self.subject.affine)

    def scores(self) -> tuple[float, float]:
        """At the last comparison: the overlap of the brains, and the correlation of FA in the tissue."""
        images, region = self.subject.images, self.compared & ~self.lesions
        own, theirs = (part[BRAIN][region] > 0.5 for part in (images, self.expected))
        dice = 2 * (own & theirs).sum() / max(own.sum() + theirs.sum(), 1)
        tissue = region & (images[TISSUE] > 0.5)
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = np.corrcoef(images[FA, tissue], self.expected[FA, tissue])[0, 1]
        return float(dice), float(np.nan_to_num(correlation))


def register_images(subject: Channels, template: Channels, device: torch.device = CPU) -> Warp:
    """Of two healthy brains of one contrast, such as two templates."""
    matrix = find_affine(subject, template, device)
    subject = on_lattice(subject, matrix, COARSEST_STEP)
    compared = near_brain(subject.images[TISSUE] > 0.5) & ~subject.ignored
    weights = np.broadcast_to(compared, subject.images.shape)
    pair = Comparison(subject.images, weights, np.ones(compared.shape), subject.affine)
    warp = replace(Warp.identity((2, 2, 2), subject.affine), matrix=matrix)
    for level, _ in LEVELS[:-1]:
        warp = deform(pair, template, warp, level, device)
    # A scan's warp is composed with this one on its grid, which must be fine enough to hold that.
    return warp.on_grid(compared.shape, subject.affine)


def _outline(channels: Channels) -> Channels:
    """What the affine goes by. Directions depend on the pose, which is not known yet."""
    tissue = (channels.images[TISSUE] + channels.images[BRAIN]) / 2
    return replace(channels, images=np.stack([tissue, 1.5 * channels.images[FA]]))


def _turned(subject: Channels, warp: Warp) -> Array:
    """The subject's images, with its tensors turned as the warp turns the tissue around them."""
    images = subject.images.copy()
    # The warp is smooth, so blocks of 4 x 4 x 4 samples share a rotation.
    brain = np.argwhere(images[FA] > 0)
    blocks, block_of = np.unique(np.ravel_multi_index(tuple(brain.T // 4), images.shape[1:]), return_inverse=True)
    centres = np.transpose(np.unravel_index(blocks, images.shape[1:])) * 4 + 1.5
    jacobians = warp.jacobians(centres @ subject.affine[:3, :3].T + subject.affine[:3, 3], step_mm=8.0)
    turns = traceless_rotation(rotations_of(jacobians)).astype(np.float32)
    images[SHAPE, *brain.T] = np.einsum("nij,jn->in", turns[block_of], images[SHAPE, *brain.T])
    return images


def _to_compare(
    images: Array, expected: Array, compared: Array, abnormal: Array, ignored: Array
) -> tuple[Array, Array]:
    """The channels that are matched, and their weights.

    What is left out takes the template's values, so that a blur does not carry it into its surroundings. A lesion
    that is still tissue counts as such: it tells where a ventricle ends.
    """
    images = images[: SHAPE.stop].copy()
    no_fibres = ndimage.binary_dilation(abnormal) | ignored
    no_tissue = no_fibres & (images[TISSUE] < 0.9) | ignored
    images[FA:, no_fibres] = expected[FA : SHAPE.stop, no_fibres]
    images[TISSUE, no_tissue] = expected[TISSUE, no_tissue]

    weights = np.empty_like(images)
    weights[TISSUE] = TISSUE_WEIGHT * (compared & ~no_tissue)
    weights[FA] = FA_WEIGHT * (compared & ~no_fibres)
    weights[SHAPE] = SHAPE_WEIGHT * (compared & ~no_fibres)
    return images, weights


def _direction_agreements(images: Array, expected: Array, region: Array, to_template: Array) -> Array:
    """The correlation of the tensors' shapes: as they are, and with each of 23 flips and swaps of the table's axes.

    `to_template` is the rotation from the scan's array axes.
    """
    region = region & (images[BRAIN] > 0.5)
    own, theirs = (gaussian(as_float(part[SHAPE], CPU), 1.0).numpy()[:, region] for part in (images, expected))
    products = theirs @ own.T / max(np.linalg.norm(own) * np.linalg.norm(theirs), 1e-9)
    orders = np.eye(3)[list(permutations(range(3)))]
    tables = np.concatenate([orders * signs for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))])
    return (traceless_rotation(to_template @ tables @ to_template.T) * products).sum(axis=(1, 2))
