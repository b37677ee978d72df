"""The whole configuration, and how it is loaded from TOML."""

import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import ValidationError, model_validator

from torchrepol.ecg.finding import BeatSettings
from torchrepol.ecg.trace import Band, FilterSettings
from torchrepol.errors import UsageError
from torchrepol.indices.alternans import Alternans
from torchrepol.indices.aune import Aune
from torchrepol.indices.base import Index
from torchrepol.indices.change import Change
from torchrepol.indices.dynamics import Dynamics
from torchrepol.indices.intervals import Intervals
from torchrepol.indices.profile import Profile
from torchrepol.indices.tmr import Tmr
from torchrepol.indices.trends import TrendSettings
from torchrepol.indices.vcg import Vcg
from torchrepol.indices.vindex import VIndex
from torchrepol.io.text.dialect import decode
from torchrepol.settings import Settings

# A wheel carries the named configurations inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).parent
_NAMED = (_PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent) / "configs"
_Tree = TypeVar("_Tree", bound=Settings)


class Config(Settings):
    """Every setting that can change a result.

    A configuration cannot be modified. Use `load_config` to get one with other values. The manual's
    page of settings lists every key.

    Attributes
    ----------
    filter
        The band-pass filter that all stages share.
    beats
        Beat detection, delineation and rhythm classification.
    vindex, tmr, profile, aune, intervals, vcg, dynamics, alternans, change
        The settings of each family of indices.
    trends
        The windows of `trends.csv`.
    """

    version: Literal[1] = 1
    """The version of the configuration format."""
    indices: tuple[str, ...] | None = None
    """The families of indices to compute. By default, all that suit each record's length."""
    filter: FilterSettings = FilterSettings()
    beats: BeatSettings = BeatSettings()

    vindex: VIndex = VIndex()
    tmr: Tmr = Tmr()
    profile: Profile = Profile()
    aune: Aune = Aune()
    intervals: Intervals = Intervals()
    vcg: Vcg = Vcg()
    dynamics: Dynamics = Dynamics()
    alternans: Alternans = Alternans()
    change: Change = Change()

    trends: TrendSettings = TrendSettings()

    def families(self) -> dict[str, Index]:
        """List every family of indices, whether or not `indices` selects it.

        Returns
        -------
        dict of str to Index
            Each family, with its settings, by name.
        """
        return {name: section for name, section in self if isinstance(section, Index)}

    def chosen(self) -> dict[str, Index]:
        """List the families of indices that `indices` selects.

        Returns
        -------
        dict of str to Index
            Each selected family by name; all of them if `indices` is `None`.
        """
        families = self.families().items()
        return {name: index for name, index in families if name in (self.indices or [name])}

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        known = self.families()
        if self.indices is not None and (not self.indices or set(self.indices) - set(known)):
            got = ", ".join(self.indices) or "none"
            raise ValueError(f"indices: expected some of {', '.join(known)}, got {got}")
        for name, index in self.chosen().items():
            for key, value in index:
                if isinstance(value, Band) and not self.filter.contains(value):
                    raise ValueError(
                        f"{name}.{key} must lie within the band of `filter`, at no lower order"
                    )
        return self


def load_config(
    source: Config | str | Path | None = None, *, overrides: Mapping[str, Any] | None = None
) -> Config:
    """Load a configuration, and change single settings in it.

    Parameters
    ----------
    source : Config, str or Path, optional
        A `Config`, a TOML file, or the name of a shipped configuration such as
        `"vindex-published"`. Without it, the default settings are used.
    overrides : mapping, optional
        Single settings by dotted key, such as `{"vindex.min_beats": 50}`.

    Returns
    -------
    Config
        The validated settings.

    Raises
    ------
    UsageError
        The source does not exist, a key is unknown, or a value is not allowed.

    Examples
    --------
    >>> load_config("vindex", overrides={"vindex.min_beats": 50}).vindex.min_beats
    50
    """
    if source is None or isinstance(source, Config):
        return load_settings(source or Config(), None, overrides)
    named = named_configs()
    path = Path(source) if Path(source).is_file() else named.get(str(source))
    if path is None:
        raise UsageError(f"config: {source} is neither a file nor one of {', '.join(named)}")
    return load_settings(Config(), path, overrides)


def named_configs() -> dict[str, Path]:
    """The files of the configurations that come with the package, by name."""
    return {path.stem: path for path in sorted(_NAMED.glob("*.toml"))}


@cache
def steps_of(config: Config) -> str:
    """`default`, the shipped configuration that has these settings, or `custom`.

    Which families are computed changes no value, and so does not count.
    """
    for name in (None, *named_configs()):
        if load_config(name).model_copy(update={"indices": config.indices}) == config:
            return name or "default"
    return "custom"


def load_settings(base: _Tree, path: Path | None, overrides: Mapping[str, Any] | None) -> _Tree:
    """Any settings, changed by a TOML file and then by overrides."""
    tree, stated = base.model_dump(), _flatten(read_toml(path)) if path else {}
    for key, value in (stated | _flatten(overrides or {})).items():
        _assign(tree, key, value)
    try:
        return base.model_validate(tree)
    except ValidationError as error:
        raise UsageError(_one_line(error)) from None


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` strings, as typed after `--set`. A value is TOML, or else a bare word."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise UsageError(f"--set: expected KEY=VALUE, got {assignment!r}")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            overrides[key] = text
    return overrides


def read_toml(path: Path) -> dict[str, Any]:
    try:
        tree = tomllib.loads(decode(path.read_bytes()))
        _flatten(tree)  # Dotted keys nest without the parser's recursion, and would fail later.
        return tree
    except RecursionError:
        raise UsageError(f"config {path}: its values are nested too deeply") from None
    except (OSError, tomllib.TOMLDecodeError) as error:
        raise UsageError(f"config {path}: {error}") from None


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in tree.items():
        nested = isinstance(value, Mapping)
        flat.update(_flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value})
    return flat


def _assign(tree: dict[str, Any], key: str, value: Any) -> None:
    *sections, leaf = key.split(".")
    for part in sections:
        if not isinstance(tree.get(part), dict):
            break
        tree = tree[part]
    else:
        if leaf in tree:
            tree[leaf] = value
            return
    raise UsageError(f"unknown setting {key}; at that level there are {', '.join(tree)}")


def _one_line(error: ValidationError) -> str:
    problem = error.errors()[0]
    key, message = ".".join(map(str, problem["loc"])), problem["msg"].removeprefix("Value error, ")
    got = "" if isinstance(problem["input"], dict) else f", got {problem['input']!r}"
    return f"setting {key}: {message}{got}" if key else message
