"""A methods paragraph made from the steps that ran."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

from dtidl_bids.base.types import Json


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


def describe(version: str, sentences: list[str]) -> Methods:
    opening = f"Diffusion MRI was processed with dtidl-bids {version}, built on Nipype [gorgolewski2011]."
    return cite(" ".join(dict.fromkeys(filter(None, [opening, *sentences]))))


def cite(text: str) -> Methods:
    """[key] cites an entry of references.toml. Other brackets may be part of a user's names, and stay."""
    known = tomllib.loads(Path(__file__).with_name("references.toml").read_text(encoding="utf-8"))
    cited = re.compile(rf"\[({'|'.join(known)})\]")
    references = {key: known[key] for key in cited.findall(text)}
    return Methods(cited.sub(lambda match: f"({_short(known[match[1]])})", text), references)


def _short(entry: Json) -> str:
    names = [name.partition(",")[0] for name in entry["author"].split(" and ")]
    return f"{' and '.join(names).replace('and others', 'et al.')} {entry['year']}"
