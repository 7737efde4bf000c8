"""Settling each `auto` for one scan. A method asked for by name is either possible or an error."""

from dataclasses import dataclass

from dtidl_bids.bids.fieldmaps import FieldSource
from dtidl_bids.bids.inputs import Input
from dtidl_bids.bids.spaces import NATIVE
from dtidl_bids.core.errors import BadFileError, DataError, MissingProgramError
from dtidl_bids.core.frames import same_grid
from dtidl_bids.core.gradients import count_directions, join
from dtidl_bids.core.settings import Settings
from dtidl_bids.noddi.medn import load_medn
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.shells import Protocol
from dtidl_bids.preproc import motion
from dtidl_bids.preproc.intensity import drift_order
from dtidl_bids.tracts.fibres import CSD_MIN_DIRECTIONS, csd_shell

# Both measured: see docs/benchmarks.md.
MIN_VOLUMES_TO_DENOISE = 40
MAX_VOXEL_TO_UNRING_MM = 2.6
# eddy predicts each volume from the others of its shell.
EDDY_MIN_DIRECTIONS = 15
EDDY_MAX_SHELLS = 5
EDDY_READOUT_RANGE = (0.01, 0.2)
FSL_B0_THRESHOLD = 100
MIN_EXTENT_TO_REGISTER_MM = 70
DEFAULT_NETWORK = "dodti"
ASKED = "asked for by name"


@dataclass(frozen=True)
class Choice:
    method: str
    reason: str
    requested: str = "auto"

    @property
    def runs(self) -> bool:
        return self.method != "none"


def _settled(requested: str, settings: Settings) -> Choice | None:
    if settings.skip_preprocessing:
        return Choice("none", "--skip-preprocessing: the input is corrected already", "none")
    return None if requested == "auto" else Choice(requested, ASKED, requested)


def denoising(runs: list[Input], settings: Settings) -> Choice:
    """Runs are denoised one by one, since each has its own noise and head position."""
    volumes = min(len(run.gradients) for run in runs if not run.gradients.is_b0.all())
    if choice := _settled(settings.denoise_method, settings):
        return choice
    if volumes < MIN_VOLUMES_TO_DENOISE:
        return Choice(
            "none", f"on {volumes} volumes MP-PCA lowers white-matter FA; it starts at {MIN_VOLUMES_TO_DENOISE}"
        )
    return Choice("mppca", f"{volumes} volumes are enough to tell noise from signal")


def unringing(runs: list[Input], settings: Settings) -> Choice:
    if choice := _settled(settings.unringing_method, settings):
        return choice
    for run in runs:
        if (size := run.voxel_sizes[list(run.encoding.in_plane_axes)].min()) > MAX_VOXEL_TO_UNRING_MM:
            return Choice("none", f"at {size:.3g} mm in plane it lowers white-matter FA by 5 to 8%")
        acquired, stored = run.number("AcquisitionMatrixPE"), run.number("ReconMatrixPE")
        if acquired and stored and stored >= 1.5 * acquired and (run.number("PercentPhaseFOV") or 100) >= 100:
            return Choice("none", f"the scanner interpolated {acquired:g} lines to {stored:g}, which widens the rings")
    return Choice("kellner", "the images are stored at about the acquired resolution")


def head_motion(runs: list[Input], settings: Settings, programs: frozenset[str]) -> Choice:
    slices = min(min(run.shape) for run in runs)
    thin = (
        f"{slices} slices are too few to register (it takes {motion.MIN_SLICES})" if slices < motion.MIN_SLICES else ""
    )
    unsuited = thin or _against_eddy(runs)
    if choice := _settled(settings.hmc_model, settings):
        if choice.method == "eddy" and "eddy" not in programs:
            raise MissingProgramError("--hmc-model eddy: no eddy program is on PATH or in $FSLDIR/bin")
        if obstacle := {"eddy": unsuited, "builtin": thin}.get(choice.method):
            raise BadFileError(runs[0].path, f"--hmc-model {choice.method} cannot run: {obstacle}")
        return choice
    if thin:
        return Choice("none", thin)
    if "eddy" not in programs:
        return Choice("builtin", "FSL's eddy is not installed")
    if unsuited:
        return Choice("builtin", f"the scan does not suit eddy: {unsuited}")
    return Choice("eddy", "FSL is installed and the scan suits eddy")


def _against_eddy(runs: list[Input]) -> str:
    table = join([run.gradients for run in runs])
    fewest = min(count_directions(table.bvecs[shell]) for shell in table.shells())
    if fewest < EDDY_MIN_DIRECTIONS:
        return f"a shell has {fewest} directions, and eddy needs {EDDY_MIN_DIRECTIONS}"
    if len(table.shells()) > EDDY_MAX_SHELLS:
        return f"it has {len(table.shells())} shells, and eddy takes {EDDY_MAX_SHELLS}"
    if (~table.is_b0 & (table.bvals <= FSL_B0_THRESHOLD)).any():
        return f"eddy would count weighted volumes up to b = {FSL_B0_THRESHOLD} as b0"
    for run in runs:
        if run.encoding.polarity is None:
            return f"the sidecar of {run.path.name} lacks PhaseEncodingDirection"
        if not EDDY_READOUT_RANGE[0] <= (run.encoding.readout_time or 0) <= EDDY_READOUT_RANGE[1]:
            return f"the sidecar of {run.path.name} lacks a TotalReadoutTime of 0.01 to 0.2 s"
    return _against_stacking(runs)


def _against_stacking(images: list[Input] | tuple[Input, ...]) -> str:
    """FSL takes one 4D file, and resampling into it first would interpolate twice."""
    first = images[0]
    for image in images[1:]:
        if not same_grid(first.shape, first.affine, image.shape, image.affine):
            return f"{first.path.name} and {image.path.name} are on different grids"
        if image.encoding.slice_axis != first.encoding.slice_axis:
            return f"{first.path.name} and {image.path.name} are sliced differently"
    return ""


def susceptibility(
    runs: list[Input], source: FieldSource | str, hmc: Choice, settings: Settings, programs: frozenset[str]
) -> Choice:
    """`source` is the field's source, or why there is none."""
    choice = _settled(settings.sdc_method, settings)
    if choice and not choice.runs:
        return choice
    if choice and choice.method == "topup" and "topup" not in programs:
        raise MissingProgramError("--sdc-method topup: topup and applytopup are not on PATH or in $FSLDIR/bin")
    if isinstance(source, FieldSource) and min(runs[0].shape) < motion.MIN_SLICES:
        source = f"{min(runs[0].shape)} slices are too few to fit a field to"
    if isinstance(source, str):
        if choice:
            raise BadFileError(runs[0].path, f"--sdc-method {choice.method} cannot run: {source}")
        return Choice("none", source)
    unsuited = _against_stacking(source.images) if source.kind == "opposed" else "topup needs opposed phase encoding"
    if choice:
        if choice.method == "topup" and unsuited:
            raise BadFileError(runs[0].path, f"--sdc-method topup cannot run: {unsuited}")
        return Choice(choice.method, f"{ASKED}; from {source}", choice.requested)
    by_fsl = hmc.method == "eddy" and "topup" in programs and not unsuited
    return Choice("topup" if by_fsl else "builtin", f"from {source}")


def drift(runs: list[Input], settings: Settings) -> Choice:
    if settings.skip_preprocessing or settings.hmc_model == "none":
        return Choice("none", "it goes with motion correction, which was turned off", "none")
    order = max(drift_order(run.gradients.is_b0) for run in runs if run.gradients.is_b0.any())
    if not order:
        return Choice("none", "it needs b0 volumes in three or more places, spread over at least half of a run")
    return Choice(("linear", "quadratic")[order - 1], "b0 volumes are spread over the run")


def noddi(runs: list[Input], settings: Settings) -> Choice | None:
    """None where the run stops before any maps."""
    if settings.stop_after == "preproc":
        return None
    if settings.noddi == "none":
        return Choice("none", ASKED, "none")
    try:
        protocol = Protocol.of(join([run.gradients for run in runs]))
    except DataError as error:
        if settings.noddi != "auto":
            raise BadFileError(runs[0].path, f"--noddi {settings.noddi} cannot run: {error}") from None
        return Choice("none", str(error))
    if settings.noddi != "dictionary" and "medn" in settings.weights:
        load_medn(settings.weights["medn"], protocol, diffusivities(settings))
    if settings.noddi == "auto":
        return Choice("medn", f"the scan has {len(protocol.bvals)} shells")
    return Choice(settings.noddi, ASKED, settings.noddi)


def tracts(runs: list[Input], settings: Settings) -> Choice | None:
    """None where the run stops before them. What the user asks for by name needs a scan that can be registered."""
    table, extent = join([run.gradients for run in runs]), float((runs[0].voxel_sizes * runs[0].shape).min())
    obstacle = ""
    if extent < MIN_EXTENT_TO_REGISTER_MM:
        obstacle = f"a slab of {extent:.0f} mm is too thin to register to the template ({MIN_EXTENT_TO_REGISTER_MM} mm)"
    elif (~table.is_b0).sum() < 6:
        obstacle = "under 6 directions give no FA to register and track on"
    asked = {"--tract-rules": settings.tract_rules, "--connectome-labels": settings.connectome_labels}
    asked_for = [option for option, value in asked.items() if value] + ["--output-spaces"] * bool(
        set(settings.output_spaces) - set(NATIVE)
    )
    if obstacle and asked_for:
        raise BadFileError(runs[0].path, f"{asked_for[0]} cannot be served: {obstacle}")
    if settings.stop_after != "tracts":
        return None
    if obstacle:
        return Choice("none", obstacle)
    if (shell := csd_shell(table)) is None:
        return Choice("tensor", f"no shell has the {CSD_MIN_DIRECTIONS} directions that show crossing fibres")
    return Choice("csd", f"{len(shell)} volumes at b = {table.bvals[shell].mean():.0f} show crossing fibres")


def diffusivities(settings: Settings) -> Diffusivities:
    return Diffusivities(settings.noddi_parallel_diffusivity, settings.noddi_isotropic_diffusivity)


def estimators(settings: Settings) -> tuple[Choice, ...]:
    if settings.stop_after == "preproc":
        return ()
    named = [Choice(name, ASKED, name) for name in dict.fromkeys(settings.estimator) if name != "auto"]
    if "auto" in settings.estimator and DEFAULT_NETWORK not in settings.estimator:
        named.insert(0, Choice(DEFAULT_NETWORK, "it is the most accurate estimator in the benchmarks"))
    return tuple(named)
