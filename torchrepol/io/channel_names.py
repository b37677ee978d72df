"""What a channel's name and unit say about its kind."""

import re
from functools import lru_cache

from torchrepol import leads as lead_names
from torchrepol.errors import UsageError
from torchrepol.tensors import UNKNOWN_UNIT

MV_PER_UNIT = {"V": 1e3, "mV": 1.0, "µV": 1e-3, "nV": 1e-6}
_UNIT_SPELLINGS = {
    prefix + volt: unit
    for unit, prefixes in {
        "V": [""],
        "mV": ["m", "milli"],
        "µV": ["u", "μ", "âμ", "micro"],  # The third is UTF-8 read as Latin-1.
        "nV": ["n", "nano"],
    }.items()
    for prefix in prefixes
    for volt in ("v", "volt", "volts")
}
_OTHER_UNIT = re.compile(
    r"mm ?hg|cm ?h2o|k?pa|m?bar|bpm|%|m?g|m/s.*|m?l(/.*)?|(°|deg) ?[cf]?|[mμu]?s|hz|k?ohms?|n"
)
_COUNT = r"(?:lsb|bit|count|adu|digit|step|(?:adc ?)?unit)s?"
_NO_UNIT = re.compile(rf"{_COUNT}|adc|no.units?|a\.?u\.?|nu|arbitrary.*|unknown")
_AMOUNT = r"(?P<amount>(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d\d?)?)? ?"
_VOLTS_PER_COUNT = re.compile(rf"{_AMOUNT}(?:[x*] ?)?(?P<unit>\w+?)(?: ?(?:/|per) ?{_COUNT})?")
_COUNTS_PER_VOLT = re.compile(rf"{_AMOUNT}(?:{_COUNT})? ?(?:/|per) ?(?P<unit>\w+)")
_VOLTS_WITH_A_NUMBER = re.compile(r"(?=.*\d)(?!.*[mc]m).*(?<![a-z])[mμun]?v(?![a-z\d]).*")
_NUMBERED = re.compile(r"(ch|chan|channel|(record .{1,40}, )?sig(nal)?)[ _]?\d{1,3}")
_ID = re.compile(
    r"id|e[ck]g[ _.-]?(id|no|nr|num|number)|(exam|record|recording|study|patient|subject"
    r"|participant|session|visit|file|case)([ _.-]?(id|no|nr|num|number|name))?"
)
_ECG = re.compile(
    r"ecg|ekg|electrocardio|lead|^(mod\.?\s*)?"
    r"(v\d?r?|v\d-v\d|(ml|mcl|mv|cm|cc|cb|d)[ _]?\d{1,2}|cs[25]|mcl|es|as|ai|bipolar)$"
)
_NOT_ECG = re.compile(
    r"eeg|emg|eog|resp|pleth|ppg|s[pa]o2|co2|pressure|temp|accel|flow|thora|abdo|snor|sound|pulse"
    r"|marker|event|trigger|status|annot|battery|quality|heart.?rate|leads?.?off|intracardiac"
    r"|catheter|coronary|atri(al|um)|ventric|esophag"
    r"|(?<![a-z])(abp|art|bp|nibp|ibp|cvp|pap|icp|lvp|aop|rsp|hr|rr|acc|pcg|scg|eda|gsr|pace|label"
    r"|i?egm|stim)(?![a-z])"
)
# The sites of catheters in an electrophysiology study. CS2 and CS5 are also chest leads.
_CATHETER = re.compile(
    r"(?<![a-z])(cs(?![25]$)|his|hbe|hb|hra|rva|rvot|rv|lv|ra|la|abl|map|lasso|halo|pv)"
    r"(d|m|p|dist|mid|prox)?(?![a-z])"
)


@lru_cache(maxsize=256)
def voltage_unit(text: str) -> str | None:
    """`V`, `mV`, `µV` or `nV` for any spelling of them, else None."""
    return _UNIT_SPELLINGS.get(text.replace(" ", "").casefold())


@lru_cache(maxsize=256)
def sized_unit(text: str) -> float | None:
    """The mV of a unit that may hold a factor, such as `4.88 uV`, `5 uV/LSB` or `200 counts/mV`."""
    for pattern, power in ((_VOLTS_PER_COUNT, 1), (_COUNTS_PER_VOLT, -1)):
        match = pattern.fullmatch(text.strip().casefold())
        if match and (unit := voltage_unit(match["unit"])):
            amount = float((match["amount"] or "1").replace(",", "."))
            return MV_PER_UNIT[unit] * amount**power if amount else None
    return None


def is_unsized_unit(text: str) -> bool:
    """Whether a unit may be a voltage's, of a size that it does not say: `counts`, `mV*100`."""
    folded = text.strip().casefold()
    return bool(is_count(text) or _VOLTS_WITH_A_NUMBER.fullmatch(folded)) and not sized_unit(text)


def is_count(text: str) -> bool:
    """Whether a unit means raw counts that have not been converted to a voltage."""
    return bool(_NO_UNIT.fullmatch(text.strip().casefold()))


def is_other_unit(text: str) -> bool:
    """Whether this is surely the unit of something else than a voltage, and no remark."""
    return bool(_OTHER_UNIT.fullmatch(text.strip().casefold()))


def checked_unit(units: str) -> str:
    if units.casefold() == UNKNOWN_UNIT:
        return UNKNOWN_UNIT
    if unit := voltage_unit(units):
        return unit
    raise UsageError(f"units: expected V, mV, uV, nV or unknown, got {units!r}")


def millivolts(unit: str) -> float:
    return MV_PER_UNIT[voltage_unit(unit) or ""]


@lru_cache(maxsize=1024)
def names_ecg(name: str) -> bool:
    """Whether a channel's name says that it is an ECG lead."""
    likely = _ECG.search(name.strip().lower()) and not other_signal(name) and not is_id(name)
    return lead_names.is_known(name) or bool(likely)


def is_id(name: str) -> bool:
    """Whether a column's name says that it identifies an exam or a patient, as `ecg_id` does."""
    return bool(_ID.fullmatch(name.strip().lower()))


def is_cardiac(name: str) -> bool:
    """BIDS gives this name to an ECG and to a pulse wave alike."""
    return name.strip().lower() == "cardiac"


def is_numbered(name: str) -> bool:
    """`CH1` is a lead in a Holter file, and may be anything beside a channel named `ECG`."""
    return bool(_NUMBERED.fullmatch(name.strip().lower()))


@lru_cache(maxsize=1024)
def other_signal(name: str) -> str:
    """The word that marks a channel as no surface ECG, if there is one."""
    # EEG systems put `EEG` before the label of every input, as in `EEG EKG1-REF`.
    name = re.sub(r"^eeg[ _-]?(?=e[ck]g)", "", name.strip().lower())
    # `LA-RA` is a pair of limb electrodes.
    surface = re.search(r"e[ck]g|\b(la|ra|ll)\W(la|ra|ll)\b", name)
    match = _NOT_ECG.search(name) or (None if surface else _CATHETER.search(name))
    return match[0] if match else ""


def listed(labels: list[str], most: int = 16) -> str:
    """Format labels for a message. In a damaged header, one may include text about the patient."""
    short = r"(E[A-Z]G |Channel )?\S{1,12}|\w{1,4} \S{1,5}"
    safe = [
        label if re.fullmatch(short, label) else other_signal(label) or "?"
        for label in map(lead_names.canonical, labels[:most])
    ]
    return ", ".join(safe) + (f" and {len(labels) - most} more" if len(labels) > most else "")
