"""A Griffe extension that shows a docstring's types as they are written."""

import re
from typing import Any

import griffe

_TYPE = re.compile(r"(?<= : ).+$", re.M)


class LiteralTypes(griffe.Extension):
    """Keep `Tensor, shape (..., time)` from being read as a Python tuple, and shown as one."""

    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        """Put a no-break space, which is not valid Python, into such types."""
        if obj.docstring:
            obj.docstring.value = _TYPE.sub(_unparsable, obj.docstring.value)


def _unparsable(type_text: re.Match[str]) -> str:
    # Griffe finds "optional" and "default" after a comma and a plain space.
    return re.sub(r", (?!optional|default)", ",\N{NO-BREAK SPACE}", type_text[0], count=1)
