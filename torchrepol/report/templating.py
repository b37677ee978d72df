"""Rendering pages from templates, with every inserted value escaped."""

from functools import cache
from typing import Any

import jinja2

from torchrepol.cohort.results.column_names import known_columns
from torchrepol.report import findings


def render(template: str, /, **context: Any) -> str:
    """A page from `templates/`. Those that extend `base.html` need a `title`."""
    return _environment().get_template(template).render(**context)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchrepol.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    environment.filters.update(text=findings.text_of, label=findings.label_of)
    environment.globals.update(columns=known_columns(), own_estimator=findings.OWN_ESTIMATOR)
    return environment
