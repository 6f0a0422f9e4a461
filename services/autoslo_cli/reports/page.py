"""Renders a template to one HTML file that loads nothing else. Every value is escaped."""

from pathlib import Path

import jinja2

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def dollars(amount: float) -> str:
    return f"${amount:,.2f}" if abs(amount) >= 1 or amount == 0 else f"${amount:.3f}"


def percent(share: float) -> str:
    return f"{share:.1%}"


_ENVIRONMENT.filters.update(dollars=dollars, percent=percent)


def write_page(path: Path, template: str, **values: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(_ENVIRONMENT.get_template(template).render(values), encoding="utf-8")
