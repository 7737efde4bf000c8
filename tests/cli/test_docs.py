import re
import shlex
from pathlib import Path

from dtidl_bids.cli import options, tools

ROOT = Path(__file__).parents[2]


def test_the_option_table_lists_the_parsers_options_and_no_others():
    table = "\n".join(
        line.split("|")[1] for line in (ROOT / "docs/usage.md").read_text().splitlines() if line.startswith("| `--")
    )
    actions = [action for action in options.build_parser()._actions if action.option_strings]
    documented = set(re.findall(r"`(--[\w-]+)`", table))
    assert documented <= {spelling for action in actions for spelling in action.option_strings}
    assert {action.dest for action in actions} == {a.dest for a in actions if documented & set(a.option_strings)}


def test_the_option_table_gives_each_options_values_with_the_default_first():
    rows = dict(re.findall(r"^\| `(--[\w-]+)` \|(.*)", (ROOT / "docs/usage.md").read_text(), re.M))
    for action in options.build_parser()._actions:
        if action.choices:
            listed = re.findall(r"`(\w+)`", rows[action.option_strings[0]])
            assert sorted(listed) == sorted(action.choices)
            assert action.default in (listed[0], listed[:1])


def test_every_documented_command_parses():
    text = "\n".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    commands = re.findall(r"^    (?:\.venv/bin/)?(dtidl|dtidl-bids) (.*)", text, re.M)
    assert len(commands) > 10
    for program, rest in commands:
        words = shlex.split(re.sub(r"\[.*?\]", "", rest), comments=True)
        (tools if program == "dtidl" else options).build_parser().parse_args(words)


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r'\]\(([^)#"]+)', page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_example_stage_is_the_real_one():
    example = (ROOT / "docs/architecture.md").read_text().split("```")[1].splitlines()[1:]
    assert len(example) > 20
    assert set(example) <= set((ROOT / "dtidl_bids/stages/unringing.py").read_text().splitlines())
