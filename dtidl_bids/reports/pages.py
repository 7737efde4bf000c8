"""Filling HTML templates."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from dtidl_bids.version import __version__


def render(template: str, **values: object) -> str:
    """Every value is escaped, so text from file names and sidecars stays text."""
    environment = Environment(loader=PackageLoader("dtidl_bids.reports"), autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render(version=__version__, **values)
