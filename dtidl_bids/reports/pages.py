"""Filling HTML templates."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from dtidl_bids.version import __version__


@cache
def _environment() -> Environment:
    """Every value is escaped, so text from file names and sidecars stays text."""
    return Environment(loader=PackageLoader("dtidl_bids.reports"), autoescape=True, undefined=StrictUndefined)


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(version=__version__, **values)
