"""Choosing where each run's field comes from, and how it is found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dtidl_bids.base.errors import BadFileError, MissingProgramError
from dtidl_bids.inputs import fieldmaps, grouping
from dtidl_bids.inputs.fieldmaps import FieldSource
from dtidl_bids.inputs.series import POLARITY, READOUT, Input, readout_warnings
from dtidl_bids.preproc.motion import MIN_SLICES
from dtidl_bids.stages.choice import ASKED, Choice, Request, settled
from dtidl_bids.stages.fsl.suitability import against_eddy, against_stacking


@dataclass(frozen=True)
class FieldChoice(Choice):
    source: FieldSource | None = None
    serves: tuple[Input, ...] = ()

    @property
    def guessed(self) -> bool:
        """Whether only labels or links say that its images are opposed."""
        return bool(self.source) and any(POLARITY in image.assumed for image in (*self.images, *self.serves))

    def unknown(self, key: str) -> bool:
        """Whether no sidecar states that key, which leaves the field's sign or scale open."""
        witnesses = self.images if self.images and (key == READOUT or self.serves[0] in self.images) else self.serves
        return all(key in image.assumed for image in witnesses)


def choose(request: Request) -> list[FieldChoice]:
    """One choice a field, that of the first run first."""
    if request.settings.sdc_method == "anat":
        return _from_t1w(request)
    runs, found = request.scan.runs, fieldmaps.find_sources(request.scan.runs, request.images)
    if reasons := [source for source in found.values() if isinstance(source, str)]:
        return [_choice(request, reasons[0], runs)]
    choices = [_choice(request, found[part[0]], tuple(part)) for part in grouping.split(runs, found.get)]
    return choices if choices[0].runs else [_choice(request, found[runs[0]], runs)]


def _from_t1w(request: Request) -> list[FieldChoice]:
    runs, t1 = request.scan.runs, request.scan.anatomy.t1
    if why := _against_t1w(request):
        raise BadFileError(runs[0].path, f"--sdc-method anat cannot run: {why}")
    assert t1 is not None
    others, choices = [image for image in request.images if image not in runs], []
    unused = {image.path.name: "--sdc-method anat" for run in runs for image in fieldmaps.linked(run, others)}
    for serves in map(tuple, grouping.warped_alike(list(runs))):
        reason = f"{ASKED}; from {t1.path.name}{_for(serves, runs)}"
        choices.append(_with_unknowns(FieldChoice("anat", reason, "anat", unused=unused, serves=serves)))
    return choices


def _against_t1w(request: Request) -> str:
    runs, anatomy = request.scan.runs, request.scan.anatomy
    if not anatomy.t1:
        return anatomy.lack
    if unknown := next((run for run in runs if run.encoding.phase_axis is None), None):
        return f"the sidecar of {unknown.path.name} has neither PhaseEncodingDirection nor PhaseEncodingAxis"
    return f"{min(runs[0].shape)} slices are too few to fit a field to" if min(runs[0].shape) < MIN_SLICES else ""


def _for(serves: tuple[Input, ...], runs: tuple[Input, ...]) -> str:
    return "" if serves == runs else f", for {', '.join(run.path.name for run in serves)}"


def _with_unknowns(choice: FieldChoice) -> FieldChoice:
    said = []
    if choice.guessed:
        names = ", ".join(image.path.name for image in choice.images)
        said.append(f"{names} are taken as opposed by their labels or links, if the images bear that out.")
    for key, what in ((POLARITY, "sign"), (READOUT, "scale in Hz")):
        if choice.unknown(key):
            said.append(f"The field's {what} is unknown, for lack of {key}. The correction does not depend on it.")
    if not choice.unknown(READOUT):
        lacking = [image for image in dict.fromkeys((*choice.serves, *choice.images)) if READOUT in image.assumed]
        said += [f"{image.path.name} lacks {READOUT}, and is given its partner's." for image in lacking]
    return replace(choice, warnings=(*choice.warnings, *said))


def _choice(request: Request, found: FieldSource | str, serves: tuple[Input, ...]) -> FieldChoice:
    runs, first = request.scan.runs, serves[0]
    choice = _method(request, found, serves == runs)
    source = found if choice.runs and isinstance(found, FieldSource) else None
    images, others = source.images if source else (), [image for image in request.images if image not in runs]
    warnings = list(readout_warnings([*serves, *images]) if source else ())
    if not source and choice.requested == "auto" and not request.corrected_already:
        remedy = "" if _against_t1w(request) else " --sdc-method anat could correct it from the T1w."
        warnings.append(f"Susceptibility distortion is not corrected: {choice.reason}.{remedy}")
    if apart := [i for i in others if i.suffix == "dwi" and grouping.protocol(i) == grouping.protocol(first)]:
        names = ", ".join(image.path.name for image in apart)
        warnings.append(f"Not merged with {names}: they are distorted differently, and not all have a field.")
    unused = {
        i.path.name: _why_unused(i, first, choice, source) for run in serves for i in fieldmaps.linked(run, others)
    }
    reason = choice.reason + _for(serves, runs)
    doubts = () if request.corrected_already else _shim_doubts(serves, images)
    result = FieldChoice(
        choice.method, reason, choice.requested, tuple(warnings), doubts, images, unused, source=source, serves=serves
    )
    return _with_unknowns(result) if source else result


def _method(request: Request, source: FieldSource | str, alone: bool) -> Choice:
    """`alone` is whether the scan has no other field."""
    runs, settings, programs = request.scan.runs, request.settings, request.programs
    choice = settled(settings.sdc_method, request)
    if choice and not choice.runs:
        return choice
    if choice and choice.method == "topup" and "topup" not in programs:
        raise MissingProgramError("--sdc-method topup: topup and applytopup are not on PATH or in $FSLDIR/bin")
    if isinstance(source, FieldSource) and min(runs[0].shape) < MIN_SLICES:
        source = f"{min(runs[0].shape)} slices are too few to fit a field to"
    if isinstance(source, str):
        if choice:
            raise BadFileError(runs[0].path, f"--sdc-method {choice.method} cannot run: {source}")
        return Choice("none", source)
    unsuited = against_stacking(source.images) if source.kind == "opposed" else "topup needs opposed phase encoding"
    if choice:
        if choice.method == "topup" and unsuited:
            raise BadFileError(runs[0].path, f"--sdc-method topup cannot run: {unsuited}")
        return Choice(choice.method, f"{ASKED}; from {source}", choice.requested)
    with_eddy = settings.hmc_model in ("auto", "eddy") and "eddy" in programs and alone and not against_eddy(runs)
    return Choice("topup" if with_eddy and "topup" in programs and not unsuited else "builtin", f"from {source}")


def _shim_doubts(runs: Sequence[Input], images: Sequence[Input]) -> tuple[str, ...]:
    pairs = [(run, other) for run in runs for other in images or runs if not grouping.same_shim(run, other)]
    result = "the field is only partly right" if images else "they are merged though distorted differently"
    return tuple(f"{a.path.name} and {b.path.name} differ in ShimSetting, so {result}." for a, b in pairs[:1])


def _why_unused(image: Input, run: Input, choice: Choice, source: FieldSource | None) -> str:
    if not grouping.same_session(run, image):
        return f"it is linked to {run.path.name}, which is of another session"
    if source is None:
        return f"susceptibility correction is off: {choice.reason}"
    if not grouping.same_shim(run, image):
        return f"its ShimSetting is not that of {run.path.name}"
    lacking = image.suffix in fieldmaps.SPIN_ECHO_SUFFIXES and fieldmaps.missing_key(image)
    return lacking or f"the field comes from {source}"
