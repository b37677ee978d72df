"""Every public callable has a NumPy-style docstring that matches its signature."""

import ast
import dataclasses
import importlib
import inspect
import itertools
import re
import textwrap
from functools import cached_property

import pydantic
import pytest

PACKAGES = ("", ".cohort", ".cohort.statistics", ".functional", ".io", ".nn", ".ops", ".report")
PACKAGES += (".simulate", ".sklearn", ".transforms")
# The manual also uses these names, which are in none of those packages' `__all__`.
IN_THE_MANUAL = (
    "cohort.population.population_profiles",
    "ecg.delineation.delineate",
    "ecg.delineation.delineate_beat",
    "ecg.delineation.reference_line_bounds",
    "ecg.fwaves.remove_f_waves",
    "indices.base.Column",
    "indices.base.Index",
    "ops.warp_markers.warp_markers",
    "ops.warping.Waves",
    "ops.warping.optimal_warp",
    "ops.warping.resample_waves",
    "training.Model",
    "training.predict",
)
# torch documents this method, and only torch calls it.
HOOKS = ("extra_repr",)


def public_objects():
    packages = [importlib.import_module(f"torchrepol{name}") for name in PACKAGES]
    found = [getattr(package, name) for package in packages for name in package.__all__]
    for path in IN_THE_MANUAL:
        module, _, name = path.rpartition(".")
        found.append(getattr(importlib.import_module(f"torchrepol.{module}"), name))
    return list(dict.fromkeys(filter(callable, found)))


def sections(docstring):
    parts = re.split(r"^(\w+)\n-{3,}$", docstring, flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def names_in(section):
    """The names of a section's entries, which look like `low_hz, high_hz : float`."""
    entries = [line.partition(" :")[0] for line in section.splitlines() if line[:1].strip()]
    return [name.strip(" *") for entry in entries for name in entry.split(",")]


def fields_with_docstrings(cls):
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    return [
        field.target.id
        for field, following in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr)
    ]


def faults_of(name, docstring, signature=None):
    if not docstring:
        yield f"{name} has no docstring"
        return
    if "\n" in docstring.split("\n\n")[0]:
        yield f"{name} does not begin with a summary of one line"
    if re.search(r"^(Args|Returns|Raises):$|:\w+:`", docstring, re.M):
        yield f"{name} is not in NumPy's style with Markdown"
    if signature is None:
        return
    found = sections(docstring)
    expected = [each for each in signature.parameters if each not in ("self", "cls")]
    if sorted(named := names_in(found.get("Parameters", ""))) != sorted(expected):
        yield f"{name} documents the parameters {named}, but has {expected}"
    for entry in re.findall(r"^\S.*$(?!\n +\S)", found.get("Parameters", ""), re.M):
        yield f"{name} does not describe {entry.partition(' :')[0]}"
    returns = signature.return_annotation not in (None, "None", signature.empty)
    if returns != bool(found.get("Returns", found.get("Yields", "")).strip()):
        yield f"{name} {'lacks a' if returns else 'has a needless'} Returns section"


def faults_of_class(cls):
    docstring = inspect.cleandoc(cls.__doc__ or "")
    if dataclasses.is_dataclass(cls) or issubclass(cls, tuple | pydantic.BaseModel):
        yield from faults_of(cls.__name__, docstring)
        found = sections(docstring)
        described = names_in(found.get("Attributes", "") + found.get("Parameters", ""))
        described += fields_with_docstrings(cls)
        for field in inspect.get_annotations(cls):
            if not field.startswith("_") and field not in described:
                yield f"{cls.__name__}.{field} is not described"
    elif "__init__" in vars(cls):
        yield from faults_of(cls.__name__, docstring, inspect.signature(cls.__init__))
    else:
        yield from faults_of(cls.__name__, docstring)
    for name, member in vars(cls).items():
        if name.startswith("_") or name in HOOKS:
            continue
        label = f"{cls.__name__}.{name}"
        if isinstance(member, property | cached_property):
            yield from faults_of(label, inspect.getdoc(member))
        elif inspect.isroutine(member) and inspect.isroutine(method := getattr(cls, name)):
            inherited = (getattr(base, name, None) for base in cls.__mro__)
            ours = (each for each in inherited if "torchrepol" in getattr(each, "__module__", ""))
            text = next((each.__doc__ for each in ours if each.__doc__), "")
            if "torchrepol" in method.__module__:
                yield from faults_of(label, inspect.cleandoc(text), inspect.signature(method))


def test_public_names_are_documented():
    faults = []
    for each in public_objects():
        if inspect.isclass(each):
            faults += faults_of_class(each)
        else:
            faults += faults_of(each.__name__, inspect.getdoc(each), inspect.signature(each))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("docstring", "fault"),
    [
        ("", "no docstring"),
        ("Scale.\n\nReturns\n-------\nfloat\n    The product.", "documents the parameters []"),
        ("Scale.\n\nParameters\n----------\nx, gain : float\n    Factors.", "lacks a Returns"),
        (
            "Scale.\n\nParameters\n---\nx\n    A factor.\ngain : float\n\nReturns\n---\nfloat",
            "does not describe gain",
        ),
    ],
)
def test_an_incomplete_docstring_is_noticed(docstring, fault):
    def scale(x, *, gain) -> float:
        return x * gain

    (found,) = faults_of("scale", docstring, inspect.signature(scale))
    assert fault in found
