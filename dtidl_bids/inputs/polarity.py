"""Standing in for the polarity and readout time that some converters cannot give.

A field that is fitted to the images themselves needs neither: the wrong sign or time changes its values in Hz, and
leaves the corrected images as they are.
"""

from collections.abc import Sequence
from dataclasses import replace

from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.inputs import fieldmaps, grouping
from dtidl_bids.inputs.series import POLARITY, READOUT, Input

USUAL_READOUT = 0.05


def assume(image: Input, polarity: int = 1, readout_time: float = USUAL_READOUT) -> Input:
    """What its sidecar states stays."""
    stated = image.encoding
    lacking = tuple(key for key, value in ((POLARITY, stated.polarity), (READOUT, stated.readout_time)) if not value)
    if stated.phase_axis is None or not lacking:
        return image
    encoding = replace(stated, polarity=stated.polarity or polarity, readout_time=stated.readout_time or readout_time)
    return replace(image, encoding=encoding, assumed=lacking)


def assume_opposed(images: list[Input]) -> list[Input]:
    """The same images, with values assumed for those that their labels or links show to be opposed."""
    now = {image: image for image in images}
    for run in (image for image in images if _is_run(image) and image.encoding.phase_axis is not None):
        linked = [image for image in fieldmaps.linked(run, images) if _is_kin(run, image)]
        unlinked = [image for image in images if _is_kin(run, image) and _needs_no_link(run, image)]
        for family in (list(dict.fromkeys([run, *others])) for others in (linked, unlinked)):
            sides = _by_label(family) or _by_link(run, linked)
            stated = ((now[image].encoding.polarity or 0) * side for image, side in sides.items())
            turn = next(filter(None, stated), 1)
            signs = {image: now[image].encoding.polarity or turn * sides.get(image, 0) for image in family}
            if signs[run] and -signs[run] in signs.values():
                readout = next(filter(None, (now[image].encoding.readout_time for image in family)), USUAL_READOUT)
                now |= {image: assume(now[image], sign, readout) for image, sign in signs.items() if sign}
                break
    return list(now.values())


def _is_run(image: Input) -> bool:
    return image.suffix == "dwi" and not image.gradients.is_b0.all()


def _is_kin(run: Input, image: Input) -> bool:
    """Whether it is another spin-echo image of that visit, encoded along the same line."""
    if image is run or image.suffix not in fieldmaps.SPIN_ECHO_SUFFIXES or image.encoding.phase_axis is None:
        return False
    first, second = (array_to_scanner(each.affine)[:, each.encoding.phase_axis] for each in (run, image))
    same_axis = image.encoding.phase_axis == run.encoding.phase_axis
    return same_axis and float(first @ second) > -fieldmaps.OPPOSED_COSINE and grouping.same_session(run, image)


def _needs_no_link(run: Input, image: Input) -> bool:
    alike = grouping.protocol(image) == grouping.protocol(run)
    return image.suffix == "dwi" and (alike or not (_is_run(image) or image.is_linked))


def _by_label(family: Sequence[Input]) -> dict[Input, int]:
    """A run with no label, first in the family, is put on either side; the field is turned round if that is wrong."""
    label = {image: image.entities.get("dir", "").upper() for image in family}
    if len(labels := sorted(set(label.values()) - {""})) != 2:
        return {}
    # AP then comes out as j-, as it most often is.
    sides = {image: 1 if label[image] == labels[1] else -1 for image in family if label[image]}
    return sides | {family[0]: sides.get(family[0], 1)}


def _by_link(run: Input, linked: Sequence[Input]) -> dict[Input, int]:
    """What is linked to a run to measure its field is opposed to it, but for its own reference and its own label."""
    label = run.entities.get("dir")
    others = [i for i in linked if (i.suffix, i.entities) != ("sbref", run.entities)]
    others = [i for i in dict.fromkeys(others) if not label or i.entities.get("dir") != label]
    opposed = [image for image in others if not _is_run(image)] or (others if len(others) == 1 else [])
    return {run: 1} | dict.fromkeys(opposed, -1)
