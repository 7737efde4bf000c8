"""Named tracts and their profiles."""

from collections.abc import Iterator

import numpy as np

from dtidl_bids.base.errors import DataError, blaming
from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.device import CPU, map_chunks
from dtidl_bids.core.settings import Settings
from dtidl_bids.core.volume import Volume
from dtidl_bids.derivatives import tractometry
from dtidl_bids.derivatives.results import Results
from dtidl_bids.engine.graph import Key, Named
from dtidl_bids.estimators.maps import TensorMaps, tensors_of
from dtidl_bids.inputs.images import read_image
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.text import read_toml, to_number
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.registration.template import tensor_template
from dtidl_bids.reports.blocks import folded_table, heading, note, picture
from dtidl_bids.reports.figures import as_jpeg
from dtidl_bids.reports.mosaic import backdrop
from dtidl_bids.reports.tracts import by_kind, node_paths, tract_row
from dtidl_bids.stages import whole_brain
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.estimates import ESTIMATES, Estimate, scalar_columns
from dtidl_bids.stages.graph import Output, ScanGraph, save_picture, staging_folder
from dtidl_bids.stages.masks import LESION
from dtidl_bids.stages.stage import Stage
from dtidl_bids.stages.template import Placement, obstacle, registered
from dtidl_bids.tracts import bundles, connectome, guided, tracking
from dtidl_bids.tracts.bundles import FOUND, INTERRUPTED, MISSING, UNSEEN, LesionLoad, Tract
from dtidl_bids.tracts.expected import expected_tracts
from dtidl_bids.tracts.profiles import ANATOMICAL, END_TO_END, method_of
from dtidl_bids.tracts.rules import SHIPPED, Rule, parse_rules
from dtidl_bids.tracts.streamlines import Streamlines, Tractogram

NAME = "tracts"
GUIDED = "guided"
STATUS_WORDS = {
    INTERRUPTED: "Tracts interrupted by abnormal tissue, and measured where they should be: {}.",
    MISSING: "Tracts missing: {}.",
    UNSEEN: "Tracts outside the field of view: {}.",
}
# The share of its courses that a lesion must cut, for the report to name a tract on top.
MIN_HIT = 0.05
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
    sentences = [
        "The scan's tensors were registered non-linearly to a tensor template in the space of the ICBM152 2009a "
        "[fonov2011], with abnormal tissue left out of the cost."
    ]
    sentences += [whole_brain.METHODS.get(method, "") for method in entry["Method"].split("+")]
    if GUIDED in entry["Method"]:
        sentences.append(
            "Each tract was tracked probabilistically within its corridor in the template, by tensor deflection "
            "[lazar2003]. It was sampled at 100 nodes along its course in the template, adapted from AFQ "
            "[yeatman2012]; the nodes were moved to the scan's own streamlines, and carried across lesions."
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
        expected=graph.step("track_template", track_template, rules=graph[RULES]),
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


def track_template(rules: tuple[Rule, ...]) -> dict[str, Streamlines]:
    guided_rules = [rule for rule in rules if rule.corridor]
    return expected_tracts(guided_rules, tensor_template()) if guided_rules else {}


def find_tracts(
    rules: tuple[Rule, ...],
    expected: dict[str, Streamlines],
    estimate: Estimate,
    placement: Placement,
    tractogram: Tractogram | None,
    seed: int,
) -> list[Tract]:
    if not placement.registration.sound:
        return [Tract.absent(rule.name, MISSING) for rule in rules]
    assert isinstance(estimate.maps, TensorMaps)
    terrain = guided.Terrain.of(tensors_of(estimate.maps), placement.mask, placement.affine)
    abnormal = Volume(placement.abnormal, placement.affine)

    def find(rule: Rule) -> Tract:
        if not bundles.in_view(rule, placement.seen, placement.unseen):
            return Tract.absent(rule.name, UNSEEN)
        if rule.corridor:
            return bundles.follow(rule, expected[rule.name], terrain, placement.registration, abnormal, seed)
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
    nodes = {tract.name: tract.nodes for tract in tracts if tract.nodes}
    profiles = {name: each.profiles(maps, mask, affine) | {"tracked": each.tracked} for name, each in nodes.items()}
    loads = None if lesion is None else [bundles.lesion_load(tract.course, lesion, affine) for tract in tracts]
    step, folder = choice.entry(NAME) | {"Nodes": method_of([rule.corridor for rule in rules])}, staging_folder()
    sidecar = placement.sidecar(scan) | {
        "Plan": [step],
        "Seeds": guided.COURSES * guided.SEEDS if GUIDED in choice.method else tracking.SEEDS,
        "NodePlacement": {rule.name: ANATOMICAL if rule.corridor else END_TO_END for rule in rules},
    }
    tractometry.write_bundles(folder, scan.name, tracts, mask.shape, affine, loads, sidecar)
    tractometry.write_single_tracts(folder, scan.name, tracts, mask.shape, affine, formats)
    tractometry.write_profiles(folder, scan.name, profiles, makers, sidecar)
    if nodes:
        paths = [(each.centres(), each.tracked) for each in nodes.values()]
        save_picture(scan, "nodes", as_jpeg(node_paths(paths, estimates[0].directional()[0], affine)))

    named = {status: [t.name for t in tracts if t.status == status] for status in (FOUND, *STATUS_WORDS)}
    warnings = _lesion_warning(tracts, loads or [])
    warnings += [words.format(", ".join(named[status])) for status, words in STATUS_WORDS.items() if named[status]]
    metrics = {f"tracts_{status}": float(len(named[status])) for status in (FOUND, INTERRUPTED, MISSING)}
    return Output(warnings, metrics=metrics, entry=step)


def _lesion_warning(tracts: list[Tract], loads: list[LesionLoad]) -> list[str]:
    """The worst hit come first."""
    hit = [(tract.name, load) for tract, load in zip(tracts, loads, strict=False) if load.disconnection >= MIN_HIT]
    hit.sort(key=lambda pair: -pair[1].disconnection)
    words = ", ".join(f"{name} ({load.disconnection:.0%} cut, {load.share:.0%} of its volume)" for name, load in hit)
    return [f"The lesion hits: {words}."] if hit else []


def report(results: Results) -> Iterator[Json]:
    if not (table := results.table("desc-bundles_tractography.tsv")):
        return
    yield heading("Tracts")
    if figure := results.figure("nodes"):
        yield picture("Where profiles are measured: placed by streamlines (1), or by the template alone (0)", figure)
    yield from _tract_rows(results)
    forms = {
        "length": ("length (mm)", ".1f"),
        "volume": ("volume (ml)", ".1f"),
        "lesion_share": ("in the lesion", ".0%"),
        "disconnection": ("cut by it", ".0%"),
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


def _tract_rows(results: Results) -> list[Json]:
    nodes = results.table("desc-profiles_tractography.csv")
    if not nodes or not len(nodes["tractID"]):
        return []
    trx = results.path("desc-bundles_tractography.trx")
    lines = tractometry.read_bundles(trx) if trx else {}
    fa = np.array([*map(to_number, nodes["dti_fa"])], dtype=float)
    # Earlier releases measured only what they had tracked.
    tracked = np.array([*map(to_number, nodes["tracked"])], dtype=float) if "tracked" in nodes else np.ones(len(fa))
    kinds = by_kind(dict.fromkeys(nodes["tractID"]))
    under = backdrop(results)[0]

    def draw(kind: str) -> Json:
        rows = {name: nodes["tractID"] == name for name in kinds[kind]}
        profiles, placed = ({name: column[chosen] for name, chosen in rows.items()} for column in (fa, tracked))
        return tract_row(kind, {n: lines[n] for n in rows if n in lines}, profiles, placed, under, results.affine)

    words = (
        "Streamlines, coloured by direction, and FA along each tract. The line is dashed where the template placed "
        "the nodes, and has a gap where nothing was measured."
    )
    return [note(words), *map_chunks(draw, kinds, CPU)]


STAGE = Stage(NAME, choose, build, methods, report, prepare)
