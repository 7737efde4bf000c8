"""A methods paragraph made from the steps that ran."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

from dtidl_bids.core.types import Json

_CORRECTED = "Head motion and eddy currents were corrected {}, and the b-vectors were rotated to match."
_REPLACED = "Slices that lost signal ({:.0f}) were replaced by a prediction from other directions."
_FIELD = "Susceptibility distortion was corrected with {}."
_DRIFT = "Signal drift was removed by a {} fit to the b0 volumes [vos2017]."
_TENSOR = "Tensor maps were estimated by {}."
_NODDI = "NODDI [zhang2012] was fitted by {}."
_TRACTS = (
    "The scan was registered to the ICBM152 2009a template [fonov2011]. Streamlines were tracked with DIPY "
    "[garyfallidis2014] along {}, sorted into tracts by waypoint rules, cleaned, and sampled at 100 nodes as in AFQ "
    "[yeatman2012]."
)
# By step and method. [key] is a citation.
SENTENCES = {
    ("denoising", "mppca"): "Each run was denoised by MP-PCA [veraart2016].",
    ("unringing", "kellner"): "Gibbs ringing was removed by local sub-voxel shifts [kellner2016].",
    ("susceptibility", "topup"): _FIELD.format("FSL's topup, from opposed phase encoding [andersson2003]"),
    ("susceptibility", "opposed"): _FIELD.format("a spline field fitted to opposed phase encoding [andersson2003]"),
    ("susceptibility", "builtin"): _FIELD.format("a gradient-echo field map"),
    ("susceptibility", "none"): "Susceptibility distortion was not corrected here.",
    ("motion and eddy currents", "eddy"): _CORRECTED.format(
        "with FSL's eddy [andersson2016], replacing outlier slices"
    ),
    ("motion and eddy currents", "builtin"): _CORRECTED.format(
        "by registration within each shell and one cubic resampling"
    ),
    ("signal drift", "linear"): _DRIFT.format("linear"),
    ("signal drift", "quadratic"): _DRIFT.format("quadratic"),
    ("tensor", "wlls"): _TENSOR.format("weighted linear least squares [salvador2005]"),
    ("tensor", "dodti"): _TENSOR.format("a DoDTI network [li2024]"),
    ("tensor", "flexdti"): _TENSOR.format("a FlexDTI network [wu2023]"),
    ("tensor", "transformer"): _TENSOR.format("a Transformer-DTI network [karimi2022]"),
    ("tensor", "superdti"): _TENSOR.format("a SuperDTI network [li2021]"),
    ("NODDI", "medn"): _NODDI.format("a MEDN network [ye2017]"),
    ("NODDI", "dictionary"): _NODDI.format("convex optimisation over a dictionary [daducci2015]"),
    ("tracts", "tensor"): _TRACTS.format("the principal directions"),
    ("tracts", "csd"): _TRACTS.format(
        "the principal directions and, at crossings, the peaks of constrained spherical deconvolution [tournier2007]"
    ),
}


@dataclass(frozen=True)
class Methods:
    paragraph: str
    references: dict[str, Json]

    def listed(self) -> list[str]:
        return [
            f"{entry['author'].replace('and others', 'et al.')} ({entry['year']}). {entry['title']}. "
            + ", ".join(str(entry[key]) for key in ("journal", "volume", "pages") if key in entry)
            + "."
            for entry in self.references.values()
        ]

    def markdown(self) -> str:
        return f"{self.paragraph}\n\n" + "".join(f"- {line}\n" for line in self.listed())

    def bibtex(self) -> str:
        return "".join(
            f"@article{{{key},\n" + "".join(f"  {field} = {{{value}}},\n" for field, value in entry.items()) + "}\n"
            for key, entry in self.references.items()
        )


def describe(record: Json) -> Methods:
    sentences = [f"Diffusion MRI was processed with dtidl-bids {record['version']}, built on Nipype [gorgolewski2011]."]
    replaced = record["metrics"].get("dropped_slices", 0) - record["metrics"].get("unreplaced_slices", 0)
    for step in record["steps"]:
        opposed = step["Method"] == "builtin" and "from opposed phase encoding" in step["Reason"]
        sentences.append(SENTENCES.get((step["Step"], "opposed" if opposed else step["Method"]), ""))
        if step["Step"] == "b-vector check" and "fixed to" in step["Reason"]:
            sentences.append("Axes of the gradient table were flipped or swapped to maximise fibre coherence.")
        if step["Step"] == "motion and eddy currents" and replaced:
            sentences.append(_REPLACED.format(replaced))
    text = " ".join(dict.fromkeys(filter(None, sentences)))
    known = tomllib.loads(Path(__file__).with_name("references.toml").read_text(encoding="utf-8"))
    references = {key: known[key] for key in re.findall(r"\[(\w+)\]", text)}
    return Methods(re.sub(r"\[(\w+)\]", lambda match: f"({_short(known[match[1]])})", text), references)


def _short(entry: Json) -> str:
    names = [name.partition(",")[0] for name in entry["author"].split(" and ")]
    return f"{' and '.join(names).replace('and others', 'et al.')} {entry['year']}"
