"""What the user asked for. Nothing heavy is imported here, so that the command line starts at once."""

from dataclasses import dataclass, field
from pathlib import Path

B0_THRESHOLD = 50.0
T1W = "T1w"
NETWORKS = ("dodti", "flexdti", "transformer", "superdti")
ESTIMATORS = ("wlls", *NETWORKS)
NODDI_METHODS = ("medn", "dictionary")
TRAINABLE = (*NETWORKS, "medn")
PARALLEL_DIFFUSIVITY = 1.7e-3
ISOTROPIC_DIFFUSIVITY = 3.0e-3


@dataclass(frozen=True)
class Settings:
    b0_threshold: float = B0_THRESHOLD
    denoise_method: str = "auto"
    unringing_method: str = "auto"
    sdc_method: str = "auto"
    hmc_model: str = "auto"
    skip_preprocessing: bool = False
    bvec_check: str = "warn"
    estimator: tuple[str, ...] = ("auto",)
    noddi: str = "auto"
    noddi_parallel_diffusivity: float = PARALLEL_DIFFUSIVITY
    noddi_isotropic_diffusivity: float = ISOTROPIC_DIFFUSIVITY
    weights: dict[str, Path] = field(default_factory=dict)
    output_spaces: tuple[str, ...] = ()
    tract_rules: Path | None = None
    connectome_labels: Path | None = None
    stop_after: str = "tracts"
    device: str = "auto"
    random_seed: int = 0
    anat_modality: str = "auto"
    derivatives: tuple[Path, ...] = ()
    tract_formats: tuple[str, ...] = ("trx",)
    atlases: tuple[Path, ...] = ()
