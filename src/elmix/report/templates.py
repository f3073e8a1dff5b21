"""The report's Jinja templates, in which users' text stays text."""

from collections.abc import Callable

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from elmix.core.text import listing, printable


def template(name: str, **filters: Callable[..., object]) -> Template:
    environment = Environment(
        loader=PackageLoader("elmix.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(listing=listing, printable=printable, **filters)
    return environment.get_template(name)
