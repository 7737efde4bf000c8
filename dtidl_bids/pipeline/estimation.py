"""The steps from a corrected scan to tensor and NODDI maps."""

import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from dtidl_bids.bids.choices import Choice
from dtidl_bids.core.types import Array, Json
from dtidl_bids.estimators import trust
from dtidl_bids.estimators.fit import fit, volumes_for
from dtidl_bids.estimators.maps import TensorMaps
from dtidl_bids.estimators.weights import load_weights
from dtidl_bids.noddi import fit as noddi
from dtidl_bids.noddi.fit import NoddiMaps
from dtidl_bids.noddi.medn import load_medn
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.shells import Protocol
from dtidl_bids.pipeline.correction import Corrected
from dtidl_bids.pipeline.runs import Run
from dtidl_bids.training.medn_cache import cached_medn

# Below this, the shells hardly tell the compartments apart.
SOUND_NODDI_B = 1500
TENSOR_SCALARS = ("fa", "md", "ad", "rd")


@dataclass(frozen=True, eq=False)
class Estimate:
    """`choice` is what really ran; `details` go into the sidecars."""

    choice: Choice
    maps: TensorMaps | NoddiMaps
    details: Json
    warnings: list[str]
    doubts: list[str] = field(default_factory=list)
    check: trust.HeldOut | None = None

    def directional(self) -> tuple[Array, Array, Array]:
        """FA, MD and the principal direction, which planning has made sure of."""
        maps = self.maps
        assert isinstance(maps, TensorMaps) and maps.fa is not None and maps.v1 is not None
        return maps.fa, maps.md, maps.v1

    def scalars(self) -> dict[tuple[str, str], Array]:
        """By model and parameter."""
        model, names = ("tensor", TENSOR_SCALARS) if isinstance(self.maps, TensorMaps) else ("noddi", noddi.PARAMETERS)
        return {(model, name): volume for name in names if (volume := getattr(self.maps, name)) is not None}


def check_network(run: Run, mask: Array, method: str, weights: Path, device: torch.device) -> trust.HeldOut | None:
    return trust.held_out_check(run.scan, mask, load_weights(method, weights).network, device)


def estimate(
    corrected: Corrected, choice: Choice, weights_file: Path | None, check: trust.HeldOut | None, device: torch.device
) -> Estimate:
    details, warnings, doubts = Json(), list[str](), list[str]()
    if check:
        details["HeldOutCheck"] = {
            "Network": choice.method,
            "Directions": check.directions,
            "NetworkError": round(check.network, 5),
            "WLLSError": round(check.wlls, 5),
            "Passed": check.passed,
        }
    if check and not check.passed:
        verdict = f"{choice.method} predicts held-out directions {check.ratio - 1:.1%} worse than WLLS on this scan"
        if choice.requested == "auto":
            choice, weights_file = replace(choice, method="wlls", reason=verdict), None
            warnings.append(f"{verdict}, so WLLS was used.")
        else:
            doubts.append(f"{verdict}.")

    scan = corrected.alignment.scan
    fitted = scan.gradients[volumes_for(choice.method, scan.gradients)]
    details["BValues"] = [0] + [round(fitted.bvals[shell].mean()) for shell in fitted.shells()]
    details["Volumes"] = len(fitted)
    if weights_file is None:
        return Estimate(choice, fit(scan, corrected.mask, None, device), details, warnings, check=check)
    weights = load_weights(choice.method, weights_file)
    maps = fit(scan, corrected.mask, weights.network, device)
    found = trust.conditions(scan, fitted, corrected.mask, maps)
    details["Weights"] = {"File": weights_file.name, "SHA256": weights.checksum}
    details["Conditions"] = {name: float(f"{value:.4g}") for name, value in found.items()}
    doubts += trust.outside_training(choice.method, weights.training, found, fitted)
    return Estimate(choice, maps, details, warnings, doubts, check)


def train_medn(
    corrected: Corrected, cache: Path, diffusivities: Diffusivities, seed: int, device: torch.device
) -> Path:
    scan = corrected.alignment.scan
    snr = noddi.snr_range(scan.signal(corrected.mask), scan.gradients)
    # The copy keeps this step's result whole if the cache is cleared.
    return Path(shutil.copy(cached_medn(cache, scan.gradients, snr, diffusivities, seed, device)[0], Path.cwd()))


def estimate_noddi(
    corrected: Corrected, choice: Choice, weights_file: Path | None, diffusivities: Diffusivities, device: torch.device
) -> Estimate:
    scan, network = corrected.alignment.scan, None
    protocol = Protocol.of(scan.gradients)
    details: Json = {
        "BValues": [0, *protocol.bvals],
        "Volumes": sum(protocol.counts) + int(scan.gradients.is_b0.sum()),
        "ParallelDiffusivity": diffusivities.parallel,
        "IsotropicDiffusivity": diffusivities.isotropic,
    }
    if weights_file:
        weights = load_medn(weights_file, protocol, diffusivities)
        network, details["Weights"] = weights.network, {"File": weights_file.name, "SHA256": weights.checksum}
    low = f"NODDI is poorly determined: the highest shell is b = {protocol.bvals[-1]}, below {SOUND_NODDI_B}."
    warnings = [low] if protocol.bvals[-1] < SOUND_NODDI_B else []
    return Estimate(choice, noddi.fit(scan, corrected.mask, network, diffusivities, device), details, warnings)
