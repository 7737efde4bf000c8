"""The steps that a scan's plan calls for, and the nipype workflow made of them."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from dtidl_bids.bids.choices import Choice
from dtidl_bids.bids.fieldmaps import FieldSource
from dtidl_bids.bids.inputs import Input
from dtidl_bids.bids.plan import ScanPlan
from dtidl_bids.core.allocation import GB
from dtidl_bids.core.frames import same_grid
from dtidl_bids.estimators.trust import spare_volumes
from dtidl_bids.pipeline import correction, estimation, fields, normalisation, quality, runs, staging, tractometry
from dtidl_bids.pipeline.resources import Resources
from dtidl_bids.pipeline.step import Call, Earlier, Step

# A step holds about this many copies of the series, beside the libraries and one tile.
SERIES_COPIES = 3
BASE_MEMORY_GB = 1.5


class ScanSteps:
    """The calls that a plan makes, by name, and the names of those that stage derivatives."""

    def __init__(self, plan: ScanPlan, resources: Resources) -> None:
        self.plan, self.resources, self.device = plan, resources, resources.device
        self.calls: dict[str, Call] = {}
        self.staged: list[str] = []
        # Without what comes after the series, so that another estimator does not write the series again.
        self.series_plan = replace(plan, estimators=(), noddi=None, tracts=None)
        self.images = plan.images
        self.longest = max(plan.runs, key=lambda run: int((~run.gradients.is_b0).sum()))
        corrected, series = self._correction()
        estimates = [self._tensor(choice, corrected) for choice in plan.estimators]
        if plan.noddi and plan.noddi.runs:
            estimates.append(self._noddi(plan.noddi, corrected))
        for estimate in estimates:
            self._stage(estimate.name, staging.stage_maps, series, estimate)
        if plan.tracts and plan.tracts.runs:
            self._tracts(plan.tracts, corrected, estimates)
        for number, space in enumerate(resources.spaces, start=1):
            tie = self._add(f"tie_space_{number}", normalisation.tie_template, space, self.device)
            self._stage(
                f"space_{number}", normalisation.stage_space, space, tie, self._placement(estimates[0]), estimates
            )
        self._quality(corrected, estimates)

    def _add(self, name: str, function: Callable[..., Any], *arguments: Any) -> Earlier:
        self.calls.setdefault(name, Call(function, arguments, self.resources.threads))
        return Earlier(name)

    def _named(self, name: str, image: Input) -> str:
        return name if len(self.images) == 1 else f"{name}_{self.images.index(image) + 1}"

    def _if_planned(self, name: str) -> Earlier | None:
        return Earlier(name) if name in self.calls else None

    def _add_for(self, image: Input, name: str, function: Callable[..., Any], *arguments: Any) -> Earlier:
        return self._add(self._named(name, image), function, *arguments)

    def _stage(self, name: str, function: Callable[..., Any], *arguments: Any) -> Earlier:
        self.staged.append(f"write_{name}")
        return self._add(self.staged[-1], function, self.series_plan, *arguments)

    def _raw(self, image: Input) -> Earlier:
        return self._add_for(image, "read", runs.read, image)

    def _mask(self, image: Input) -> Earlier:
        return self._add_for(image, "rough_mask", runs.rough_mask, image, self._raw(image))

    def _correction(self) -> tuple[Earlier, Earlier]:
        plan, cleaned, checks, noise_maps = self.plan, [], [], []
        for image in plan.runs:
            run = self._raw(image)
            if plan.bvec_check != "off":
                checks.append(self._add_for(image, "check_bvecs", runs.check_bvecs, run, self._mask(image)))
            if plan.denoising.runs:
                run = self._add_for(image, "denoise", runs.denoise, run, self._mask(image), self.device)
                noise_maps.append(self._add_for(image, "noise_map", runs.noise_map, run))
            if plan.unringing.runs:
                run = self._add_for(image, "unring", runs.remove_ringing, run, self.device)
            cleaned.append(run)
        measured = self._field(plan.field_source) if plan.field_source else None
        fixes = checks if plan.bvec_check == "fix" else []
        given = cleaned, fixes, measured, plan.drift.runs
        if cleaned == [self._raw(plan.runs[0])] and not (measured or plan.motion.runs or plan.drift.runs):
            corrected = self._add("merge", correction.as_given, cleaned[0], fixes, self._mask(plan.runs[0]))
        elif plan.motion.method == "builtin":
            mask, seed = self._mask(plan.runs[0]), self.resources.seed
            corrected = self._add("align", correction.align_builtin, *given, mask, seed, self.device)
        else:
            name, function = ("eddy", correction.align_eddy) if plan.motion.runs else ("merge", correction.merge)
            corrected = self._add(name, function, *given, _topup_rows(plan), self.resources.programs, self.device)
        return corrected, self._stage("series", staging.stage_series, corrected, measured, checks, noise_maps)

    def _field(self, source: FieldSource) -> Earlier:
        first = self.plan.runs[0]
        if source.kind != "opposed":
            found = self._add("field", fields.from_map, source)
        elif self.plan.susceptibility.method == "topup":
            found = self._add("topup", fields.by_topup, [*map(self._raw, source.images)], self.resources.programs)
        else:
            found = self._add("field", fields.from_opposed, [*map(self._raw, source.images)], self.device)
        if source.images[0] is first:
            return self._add("place_field", fields.in_place, found)
        with_b0 = next(run for run in self.plan.runs if run.gradients.is_b0.any())
        arguments = found, self._raw(first), self._raw(with_b0), self._mask(first), self.resources.seed, self.device
        return self._add("place_field", fields.carried, *arguments)

    def _tensor(self, choice: Choice, corrected: Earlier) -> Earlier:
        method, weights, check = choice.method, self.resources.weights.get(choice.method), None
        if weights and spare_volumes(self.longest.gradients) is not None:
            raw = self._raw(self.longest), self._mask(self.longest)
            check = self._add(f"check_{method}", estimation.check_network, *raw, method, weights, self.device)
        return self._add(method, estimation.estimate, corrected, choice, weights, check, self.device)

    def _noddi(self, choice: Choice, corrected: Earlier) -> Earlier:
        resources = self.resources
        weights: Path | Earlier | None = resources.weights.get("medn")
        if choice.method == "medn" and weights is None:
            arguments = corrected, resources.model_cache, resources.diffusivities, resources.seed, self.device
            weights = self._add("train_medn", estimation.train_medn, *arguments)
        return self._add(
            choice.method, estimation.estimate_noddi, corrected, choice, weights, resources.diffusivities, self.device
        )

    def _placement(self, estimate: Earlier) -> Earlier:
        return self._add("register", normalisation.place, estimate, self.plan.runs[0].affine, self.device)

    def _tracts(self, choice: Choice, corrected: Earlier, estimates: list[Earlier]) -> None:
        """Registration and tracking go by the first estimator."""
        first, placement = estimates[0], self._placement(estimates[0])
        if choice.method == "csd":
            fibres = self._add("csd", tractometry.fibres_by_csd, corrected, first)
        else:
            fibres = self._add("fibres", tractometry.fibres_of_tensor, first, self.plan.runs[0].affine)
        tractogram = self._add("track", tractometry.track, fibres, placement, self.resources.seed)
        self._stage("tracts", tractometry.stage_tracts, choice, self.resources.rules, placement, tractogram, estimates)
        if labels := self.resources.connectome_labels:
            self._stage("connectome", tractometry.stage_connectome, labels, placement, tractogram, first)

    def _quality(self, corrected: Earlier, estimates: list[Earlier]) -> None:
        first, mask = self.plan.runs[0], self._mask(self.plan.runs[0])
        raw = self._add("measure_input", quality.measure_input, self._raw(self.longest), self._mask(self.longest))
        versions = {name: self._if_planned(self._named(name, first)) for name in ("read", "denoise", "unring")}
        looks = [run and self._add(f"look_{name}", quality.look, run, mask) for name, run in versions.items()]
        field, placement = self._if_planned("place_field"), self._if_planned("register")
        staged = [Earlier(name) for name in self.staged]
        self._stage("quality", quality.stage_quality, raw, looks, mask, corrected, field, estimates, placement, staged)


def _topup_rows(plan: ScanPlan) -> list[int] | None:
    """For each run, its own image among topup's, or else one encoded alike; None if topup's files cannot serve."""
    images, first, rows = plan.field_source.images if plan.field_source else (), plan.runs[0], []
    for run in plan.runs:
        alike = [image for image in images if image.encoding == run.encoding]
        if not alike or not same_grid(run.shape, run.affine, first.shape, first.affine):
            return None
        rows.append(images.index(run if run in images else alike[0]))
    return rows


def memory_gb(plan: ScanPlan) -> float:
    return BASE_MEMORY_GB + SERIES_COPIES * 4 * math.prod(plan.runs[0].shape) * len(plan.gradients) / GB


def scan_workflow(steps: ScanSteps) -> Workflow:
    workflow = Workflow(steps.plan.name.replace("+", "-"))
    nodes = {name: Node(Step(call), name) for name, call in steps.calls.items()}
    workflow.add_nodes(list(nodes.values()))
    for name, call in steps.calls.items():
        for earlier in call.earlier():
            workflow.connect(nodes[earlier], "result", nodes[name], earlier)
    return workflow
