"""Named tracts and their profiles."""

from collections.abc import Iterator

import numpy as np

from dtidl_bids.base.errors import DataError, blaming
from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.device import CPU, map_chunks
from dtidl_bids.core.settings import Settings
from dtidl_bids.derivatives import tractometry
from dtidl_bids.derivatives.results import Results
from dtidl_bids.engine.graph import Key, Named
from dtidl_bids.estimators.maps import TensorMaps, tensors_of
from dtidl_bids.inputs.images import read_image
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.text import read_toml, to_number
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.reports.blocks import folded_table, heading, note
from dtidl_bids.reports.mosaic import backdrop
from dtidl_bids.reports.tracts import by_kind, tract_row
from dtidl_bids.stages import whole_brain
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.estimates import ESTIMATES, Estimate, scalar_columns
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.masks import LESION
from dtidl_bids.stages.stage import Stage
from dtidl_bids.stages.template import Placement, obstacle, registered
from dtidl_bids.tracts import bundles, connectome, guided, tracking
from dtidl_bids.tracts.bundles import MISSING, UNSEEN, Tract
from dtidl_bids.tracts.profiles import ANATOMICAL, END_TO_END, method_of
from dtidl_bids.tracts.rules import SHIPPED, Rule, parse_rules
from dtidl_bids.tracts.streamlines import Tractogram

NAME = "tracts"
GUIDED = "guided"
RULES = Key[tuple[Rule, ...]]("rules")
TRACTS = Key[list[Tract]]("tracts")


def rules_of(settings: Settings) -> tuple[Rule, ...]:
    with blaming(path := settings.tract_rules or SHIPPED):
        rules = parse_rules(read_toml(path))
        if {"tck", "trk"} & {*settings.tract_formats} and len({tractometry.label(r.name) for r in rules}) < len(rules):
            raise DataError("two of its tracts' names have the same letters and digits, and would share a file")
        return rules


def prepare(settings: Settings, shared: Named) -> None:
    shared[RULES] = rules_of(settings)
    if labels := settings.connectome_labels:
        with blaming(labels):
            if (image := read_image(labels)[0]).shape[3] != 1:
                raise DataError("a label image must be 3D")
            connectome.regions(image)


def choose(request: Request) -> list[Choice]:
    """The method is `guided`, that of whole-brain tracking, or both with a plus between."""
    settings = request.settings
    if settings.stop_after != "tracts":
        return []
    asked = {
        "--tract-rules": settings.tract_rules,
        "--connectome-labels": settings.connectome_labels,
        "--tract-formats": {*settings.tract_formats} - {"trx"},
    }
    if why := obstacle(request.scan, asked):
        return [Choice("none", why)]
    cores = [bool(rule.corridor) for rule in rules_of(settings)] if settings.tract_rules else [True]
    parts = [Choice(GUIDED, "each tract is tracked in its own corridor")] if any(cores) else []
    if settings.connectome_labels or not all(cores):
        parts.append(whole_brain.choose(request.scan.gradients))
    return [Choice("+".join(part.method for part in parts), "; ".join(part.reason for part in parts))]


def methods(entry: Json, metrics: Metrics) -> str:
    if entry["Method"] == "none":
        return ""
    sentences = ["The scan was registered to the ICBM152 2009a template [fonov2011]."]
    sentences += [whole_brain.METHODS.get(method, "") for method in entry["Method"].split("+")]
    if GUIDED in entry["Method"]:
        sentences.append(
            "Each tract was tracked probabilistically within its corridor in the template, by tensor deflection "
            "[lazar2003], and sampled at 100 nodes fixed in the template, adapted from AFQ [yeatman2012]."
        )
    else:
        sentences.append(
            "They were sorted by waypoint rules, cleaned, and sampled at 100 nodes as in AFQ [yeatman2012]."
        )
    return " ".join(filter(None, sentences))


def build(graph: ScanGraph, choice: Choice) -> None:
    estimates, placement, last = graph[ESTIMATES], registered(graph), choice.method.rpartition("+")[2]
    graph[TRACTS] = graph.step(
        "track",
        find_tracts,
        rules=graph[RULES],
        estimate=estimates[0],
        placement=placement,
        tractogram=None if last == GUIDED else whole_brain.tracked(graph, last, placement),
        seed=graph.seed,
    )
    output = graph.output(
        NAME,
        write_tracts,
        scan=graph.scan,
        choice=choice,
        rules=graph[RULES],
        tracts=graph[TRACTS],
        placement=placement,
        estimates=estimates,
        lesion=graph.get(LESION),
        formats=graph.settings.tract_formats,
    )
    graph.revise(output)


def find_tracts(
    rules: tuple[Rule, ...], estimate: Estimate, placement: Placement, tractogram: Tractogram | None, seed: int
) -> list[Tract]:
    if not placement.registration.sound:
        return [Tract.absent(rule.name, MISSING) for rule in rules]
    assert isinstance(estimate.maps, TensorMaps)
    terrain = guided.Terrain.of(tensors_of(estimate.maps), placement.mask, placement.affine)

    def find(rule: Rule) -> Tract:
        if not bundles.in_view(rule, placement.seen, placement.unseen):
            return Tract.absent(rule.name, UNSEEN)
        if rule.corridor:
            return bundles.follow(rule, terrain, placement.registration.warp, seed)
        assert tractogram
        return bundles.recognise(rule, tractogram)

    return list(map_chunks(find, rules, CPU))


def write_tracts(
    scan: ScanFiles,
    choice: Choice,
    rules: tuple[Rule, ...],
    tracts: list[Tract],
    placement: Placement,
    estimates: list[Estimate],
    lesion: Array | None,
    formats: tuple[str, ...],
) -> Output:
    if not placement.registration.sound:
        return Output(
            [f"No tracts are named: {placement.failure}."], entry=Choice("none", placement.failure).entry(NAME)
        )
    mask, affine, (maps, makers) = placement.mask, placement.affine, scalar_columns(estimates)
    profiles = {tract.name: tract.nodes.profiles(maps, mask, affine) for tract in tracts if tract.nodes}
    step, folder = choice.entry(NAME) | {"Nodes": method_of([rule.corridor for rule in rules])}, staging_folder()
    sidecar = placement.sidecar(scan) | {
        "Plan": [step],
        "Seeds": guided.COURSES * guided.SEEDS if GUIDED in choice.method else tracking.SEEDS,
        "NodePlacement": {rule.name: ANATOMICAL if rule.corridor else END_TO_END for rule in rules},
    }
    tractometry.write_bundles(folder, scan.name, tracts, mask.shape, affine, lesion, sidecar)
    tractometry.write_single_tracts(folder, scan.name, tracts, mask.shape, affine, formats)
    tractometry.write_profiles(folder, scan.name, profiles, makers, sidecar)
    absent = {status: [t.name for t in tracts if t.status == status] for status in (MISSING, UNSEEN)}
    warnings = [f"Tracts {status}: {', '.join(names)}." for status, names in absent.items() if names]
    return Output(warnings, metrics={"tracts_found": len(profiles), "tracts_missing": len(absent[MISSING])}, entry=step)


def report(results: Results) -> Iterator[Json]:
    if not (table := results.table("desc-bundles_tractography.tsv")):
        return
    yield heading("Tracts")
    if trx := results.path("desc-bundles_tractography.trx"):
        lines, nodes = tractometry.read_bundles(trx), results.table("desc-profiles_tractography.csv")
        fa, under = np.array([*map(to_number, nodes["dti_fa"])], dtype=float), backdrop(results)[0]
        profiles = {name: fa[nodes["tractID"] == name] for name in lines}
        yield note("Streamlines, coloured by direction, and FA along each tract. A gap is where a tract stops short.")
        kinds = by_kind(name for name in table["tractID"] if name in lines)

        def draw(kind: str) -> Json:
            return tract_row(kind, {name: lines[name] for name in kinds[kind]}, profiles, under, results.affine)

        yield from list(map_chunks(draw, kinds, CPU))
    forms = {
        "length": ("length (mm)", ".1f"),
        "volume": ("volume (ml)", ".1f"),
        "lesion_share": ("in the lesion", ".0%"),
    }
    sizes = {
        words: ["" if cell == "n/a" else format(float(cell), form) for cell in table[key]]
        for key, (words, form) in forms.items()
        if key in table
    }
    yield folded_table(
        "Streamlines, length and volume of each tract",
        ("tract", "status", "streamlines", *sizes),
        zip(table["tractID"], table["status"], table["streamlines"], *sizes.values(), strict=True),
    )


STAGE = Stage(NAME, choose, build, methods, report, prepare)
