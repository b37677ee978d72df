"""The lines of metadata above a table of samples, as wearables and laboratory programs write them.

One rule serves them all: a line is a key and its values, and a key that names channels or units
has one value for each column, or stands once for each. Other lines, a name or a birth date among
them, are passed over.
"""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchrepol.errors import ReadError
from torchrepol.io.channel_names import is_other_unit, is_unsized_unit, sized_unit, voltage_unit
from torchrepol.io.scale import ScaleFactor, factors_in, is_factor
from torchrepol.io.text.dialect import column_key
from torchrepol.io.text.time_column import SECONDS_PER_UNIT
from torchrepol.leads import is_known

_NAME_KEYS = (
    "channeltitle",
    "channelnames",
    "leadnames",
    "lead",
    "leads",
    "label",
    "labels",
    "channel",
    "channels",
)
# In order of trust: LabChart's range is that of the amplifier, whatever the channel measures.
_UNIT_KEYS = ("unitname", "unit", "units", "range")
_NUMBER = r"(\d{1,9}(?:[.,]\d+)?(?:e[-+]?\d{1,2})?)"
_GAP = r"[\s\"',;:=]*"
_RATE_KEY = r"(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|fs|abtastrate)(?: ?[(\[_]hz[)\]]?)?"
_RATES = (
    re.compile(
        rf"\W*(?:ecg )?{_RATE_KEY}{_GAP}{_NUMBER} ?(k?)(?:hz|hertz|sps|samples/s\w*)?{_GAP}"
    ),
    # Apple's key is translated, and mostly has the unit in full.
    re.compile(
        rf"[^,;\t\d]*[,;\t]\"?{_NUMBER} ?()(?:hertz|herz|hercios|герц\w*|赫兹|ヘルツ){_GAP}"
    ),
    re.compile(
        r"[^,;\t\d]*(?:chantillon|muestr|campion|amostr|abtast|messrate|дискрет|采样|サンプ)"
        rf"[^,;\t\d]*[,;\t]\"?{_NUMBER} ?(k?)hz{_GAP}"
    ),
    re.compile(rf"{_NUMBER} ?(k?)samples/s\w*{_GAP}"),
)
_INTERVALS = (
    re.compile(rf"\W*(?:sampl\w+ )?interval{_GAP}{_NUMBER} ?(\w+){_GAP}"),
    re.compile(rf"{_NUMBER} ?(\w+)/sample{_GAP}"),
)
_TRANSLATED_LEAD = re.compile(
    r"(?:(?:lead|able|d[eé]riv|afle|avle|odpr)\w* |[^\0-\u036f]+ ?)(\w+)|(I+) ?[^\0-\u036f]+",
    re.IGNORECASE,
)
_LISTED_CHANNELS = re.compile(r"(\d{1,3}) channels?")
_BARD_FULL_SCALE = 1 << 15
# Supply in mV over the ECG sensor's gain, from the sensors' transfer functions.
_PLUX_SPAN_MV = {"bitalino": 3300 / 1100, "": 3000 / 1019}


@dataclass(frozen=True)
class SignalColumn:
    name: str = ""
    unit: str = ""
    step: float = 1.0
    zero: float = 0.0


@dataclass(frozen=True)
class Preamble:
    fs: float | None = None
    columns: Sequence[SignalColumn | None] = ()
    """The table's last columns. None is one for the recorder's own use."""
    unit: str = ""
    """The unit of all columns."""
    used_rows: frozenset[int] = frozenset()
    counts_follow: bool = False
    """Whether the first row of numbers below the header counts each channel's samples."""
    factors: Sequence[ScaleFactor] = ()


def is_keyed(cells: Sequence[str]) -> bool:
    """Whether a row is metadata, however many numbers it has."""
    return cells[0].endswith(("=", ":")) or cells[0].startswith("# ")


def read_preamble(rows: Sequence[list[str]], lines: Sequence[str]) -> Preamble:
    """`rows` are the cells above the numbers, and `lines` the same as they were written."""
    if lines and "OpenSignals" in lines[0]:
        return _opensignals(lines)
    found = _listed(rows) or _keyed(rows)
    rates = {rate for line in lines if (rate := _rate(line[:200].strip().lower()))}
    if len(rates) > 1:
        raise ReadError(
            f"the header states several rates: {', '.join(map('{:g}'.format, sorted(rates)))} Hz"
        )
    found = replace(found, fs=rates.pop() if rates else None)
    # Bard's `Scale` is that of its screen, and its ranges have given the steps.
    return found if any(each and each.step != 1 for each in found.columns) else _scaled(found, rows)


def _scaled(found: Preamble, rows: Sequence[list[str]]) -> Preamble:
    """With the scale factors that the rows state, in one row or once for each channel."""
    stated: dict[str, list[str]] = defaultdict(list)
    used = set(found.used_rows)
    for at, cells in enumerate(rows):
        name, values = re.split("[:=]", cells[0])[0], _key_and_values(cells)[1]
        if is_factor(name) and factors_in([(name, values)]):
            stated[name] += values
            used.add(at)
    return replace(found, factors=factors_in(stated.items()), used_rows=frozenset(used))


def _rate(line: str) -> float | None:
    line = line.replace("\xa0", " ")
    for pattern in _RATES:
        if match := pattern.fullmatch(line):
            # No ECG is sampled at 1.000 Hz.
            grouped = re.fullmatch(r"\d[.,]\d{3}", match[1]) and not match[2]
            return float(match[1].replace(",", ".")) * (1000 if grouped or match[2] else 1)
    for pattern in _INTERVALS:
        if (match := pattern.fullmatch(line)) and (
            scale := SECONDS_PER_UNIT.get(match[2].casefold())
        ):
            seconds = float(match[1].replace(",", ".")) * scale
            return round(1 / seconds, 4) if seconds else None
    return None


def _keyed(rows: Sequence[list[str]]) -> Preamble:
    values: dict[str, list[str]] = defaultdict(list)
    places: dict[str, list[int]] = defaultdict(list)
    for at, cells in enumerate(rows):
        key, rest = _key_and_values(cells)
        if len(rest) == 1 and key not in (*_NAME_KEYS, *_UNIT_KEYS):
            # In any language, a lone unit is the unit, and the lead stands above it.
            below = _key_and_values(rows[at + 1])[1] if at + 1 < len(rows) else []
            if len(below) == 1 and voltage_unit(below[0]) and _lead(rest[0]):
                key = "lead"
            elif voltage_unit(rest[0]) and at - 1 in places["lead"]:
                key = "unit"
        # `Channel #: 1` and `Channels: 3` count them.
        if key in (*_NAME_KEYS, *_UNIT_KEYS) and not all(map(str.isdigit, rest)):
            values[key] += rest
            places[key].append(at)
    name_key = next((key for key in _NAME_KEYS if values[key]), "")
    names = [_lead(name) or name for name in values[name_key]]
    stated = [[_unit(each, key) for each in values[key]] for key in _UNIT_KEYS]
    if not names:
        common = (each[0] for each in stated if len(set(each)) == 1)
        return Preamble(unit=next((u for u in common if sized_unit(u) or is_unsized_unit(u)), ""))
    stated = [each * len(names) if len(each) == 1 else each for each in stated]
    stated = [each for each in stated if len(each) == len(names)]
    columns = [
        SignalColumn(name, next(filter(None, (units[at] for units in stated)), ""))
        for at, name in enumerate(names)
    ]
    if any(cells[0].startswith("Channels exported") for cells in rows):
        columns = _bard(columns, values["range"])
    used = frozenset(at for key in (name_key, *_UNIT_KEYS) for at in places[key])
    return Preamble(columns=columns, used_rows=used)


def _key_and_values(cells: list[str]) -> tuple[str, list[str]]:
    key, *first = re.split("[:=]", cells[0], maxsplit=1)
    rest = [each.strip() for each in first if each.strip()] + cells[1:]
    while rest and not rest[-1]:
        rest.pop()
    return column_key(key), rest


def _lead(text: str) -> str:
    """`I` for `Ableitung I`."""
    match = _TRANSLATED_LEAD.fullmatch(text)
    name = (match[1] or match[2]) if match else ""
    return name if is_known(name) else ""


def _unit(text: str, key: str) -> str:
    """`mV` for a range of `2.000 mV`. LabChart writes `*` for no unit of the user's."""
    return (re.sub(r"^[-+±\d.,\s*]*", "", text) if key == "range" else text.lstrip("* "))[:30]


def _listed(rows: Sequence[list[str]]) -> Preamble | None:
    """BIOPAC's `2 channels`, and then a line with the name and one with the unit of each."""
    for at, cells in enumerate(rows):
        if (match := _LISTED_CHANNELS.fullmatch(cells[0])) and len(rows) > (
            last := at + 2 * int(match[1])
        ):
            pairs = zip(rows[at + 1 : last : 2], rows[at + 2 : last + 1 : 2], strict=True)
            columns = [SignalColumn(name[0], unit[0]) for name, unit in pairs]
            if any(voltage_unit(each.unit) or is_other_unit(each.unit) for each in columns):
                used = frozenset(range(last + 1))
                return Preamble(columns=columns, used_rows=used, counts_follow=len(rows) > last + 1)
    return None


def _bard(columns: list[SignalColumn], ranges: list[str]) -> list[SignalColumn]:
    """LabSystem Pro exports 16-bit counts, whose full scale is the channel's range."""
    spans = [re.match(r"\d{1,9}(\.\d*)?|\.\d+", each) for each in ranges]
    if len(spans) != len(columns):
        raise ReadError("the header does not give each channel's range")
    return [
        replace(column, step=float(span[0]) / _BARD_FULL_SCALE if span else 0.0)
        for column, span in zip(columns, spans, strict=True)
    ]


def _opensignals(lines: Sequence[str]) -> Preamble:
    """The second line is JSON that describes each device. Their columns stand side by side."""
    try:
        devices = list(json.loads(lines[1].lstrip("# ")).values())
        devices.sort(key=lambda device: device.get("position", 0))
        (fs,) = {float(device["sampling rate"]) for device in devices}
        columns = [each for device in devices for each in _plux_columns(device)]
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise ReadError("the OpenSignals header does not give the rate and columns") from None
    return Preamble(fs, columns, used_rows=frozenset(range(len(lines))))


def _plux_columns(device: dict) -> list[SignalColumn | None]:
    sensors = device["sensor"]
    span_mv = _PLUX_SPAN_MV["bitalino" if "bitalino" in device.get("device", "") else ""]
    columns: list[SignalColumn | None] = [
        SignalColumn(name) if name == "nSeq" else None for name in device["column"][: -len(sensors)]
    ]
    for sensor, bits in zip(sensors, device["resolution"][-len(sensors) :], strict=True):
        if not sensor.startswith("ECG"):
            columns.append(SignalColumn(sensor, "" if sensor == "RAW" else "counts"))
        elif device.get("convertedValues"):
            columns.append(SignalColumn("ECG", "mV"))
        else:
            columns.append(SignalColumn("ECG", "mV", span_mv * 0.5**bits, 2.0 ** (bits - 1)))
    return columns
