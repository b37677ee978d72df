"""Conditions on a table's rows, as in `qrs_ms < 120 and not paced`. They are parsed, never run.

A condition is true, false or, for a missing value, unknown. `not` leaves it unknown, so that
`not qrs_ms >= 120` and `qrs_ms < 120` choose the same records.
"""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Literal

import pandas as pd

from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import selection
from torchrepol.errors import UsageError

_QUOTED = r""""[^"]*"|'[^']*'"""
_TOKEN = re.compile(
    rf"""(?P<name>{_QUOTED}|[^\s<>=!"()]+)\s*(?P<sign><=|>=|!=|==|<|>|=)"""
    r"(?:(?=\s+(?:and|or|not)(?:[\s(]|$))"
    rf"""|\s*(?P<value>{_QUOTED}|(?:[^\s"()]|\([^\s"()]*\))*))"""
    rf"""|{_QUOTED}|[^\s"()]+|\S""",
    re.IGNORECASE,
)
_OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OPERATORS |= {"=": operator.eq, "==": operator.eq, "!=": operator.ne}
_FLAGS = dict.fromkeys(("1", "yes", "y", "true"), True)
_FLAGS |= dict.fromkeys(("0", "no", "n", "false"), False)
# Only in this form do dates and times sort as their texts do.
_ISO = r"\d{4}-\d\d-\d\d([t ]\d\d:[\d:.]+)?|\d\d:\d\d(:\d\d)?"
_DEEPEST = 30


@dataclass(frozen=True)
class Condition:
    """A comparison, a word, or a combination of `parts`."""

    kind: Literal["comparison", "word", "not", "and", "or"]
    text: str
    """As it was typed."""
    parts: tuple["Condition", ...] = ()
    name: str = ""
    sign: str = ""
    value: str = ""

    @property
    def steps(self) -> tuple["Condition", ...]:
        """The conditions that must all hold."""
        return self.parts if self.kind == "and" else (self,)

    @property
    def compared_columns(self) -> list[str]:
        own = [self.name] if self.kind == "comparison" else []
        return own + [name for part in self.parts for name in part.compared_columns]


def parse(text: str, *, searching: bool = False) -> Condition:
    """The condition that a text states. In a search, a bracket without its partner is ignored.

    >>> [step.text for step in parse("qrs_ms < 120 and not (paced or flutter)").steps]
    ['qrs_ms < 120', 'not (paced or flutter)']
    """
    if searching and text.count("(") != text.count(")"):
        text = re.sub("[()]", " ", text)
    parser = _Parser(text, searching)
    condition = parser.any_of(0)
    if parser.next:
        raise parser.unexpected("`and` or `or`")
    return condition


class _Parser:
    """By recursive descent: `not` binds most tightly, then `and`, then `or`."""

    def __init__(self, text: str, searching: bool) -> None:
        self._text, self._searching = text, searching
        self._tokens, self._at = list(_TOKEN.finditer(text)), 0

    @property
    def next(self) -> str:
        return self._tokens[self._at][0].lower() if self._at < len(self._tokens) else ""

    def unexpected(self, expected: str) -> UsageError:
        got = repr(self._tokens[self._at][0]) if self.next else "nothing"
        return UsageError(f"expected {expected}, got {got}, in {self._text!r}")

    def any_of(self, depth: int) -> Condition:
        first, parts = self._at, [self._all_of(depth)]
        while self._take("or"):
            parts.append(self._all_of(depth))
        return parts[0] if len(parts) == 1 else Condition("or", self._since(first), (*parts,))

    def _all_of(self, depth: int) -> Condition:
        first, parts = self._at, [self._one(depth)]
        while self.next not in ("", "or", ")"):
            # Else `qrs_ms < 120 ms` would choose the records whose notes have the word "ms".
            if not (self._take("and") or self._searching or self._tokens[self._at]["sign"]):
                raise self.unexpected("`and` or `or`, or quotation marks around a name with spaces")
            parts.append(self._one(depth))
        return parts[0] if len(parts) == 1 else Condition("and", self._since(first), (*parts,))

    def _one(self, depth: int) -> Condition:
        first = self._at
        if depth > _DEEPEST:
            raise UsageError(f"the condition is nested more than {_DEEPEST} deep")
        if self._take("not"):
            part = self._one(depth + 1)
            return Condition("not", self._since(first), (part,))
        if self._take("("):
            inner = self.any_of(depth + 1)
            if not self._take(")"):
                raise self.unexpected("`)`")
            return replace(inner, text=self._since(first))
        if self.next in ("", "and", "or", ")"):
            raise self.unexpected("a condition such as qrs_ms < 120")
        token, self._at = self._tokens[first], first + 1
        if not token["sign"]:
            return Condition("word", token[0], name=_unquoted(token[0]))
        name, sign, value = _unquoted(token["name"]), token["sign"], token["value"] or ""
        if not self._searching and (value[:1] in (*"<>=",) or (sign[0] in "<>" and not value)):
            raise UsageError(f"expected <, <=, =, !=, >= or > and a value, got {token[0]!r}")
        return Condition("comparison", token[0].strip(), (), name, sign, _unquoted(value))

    def _take(self, word: str) -> bool:
        found = self.next == word
        self._at += found
        return found

    def _since(self, first: int) -> str:
        return self._text[self._tokens[first].start() : self._tokens[self._at - 1].end()].strip()


def _unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text


def comparable(column: pd.Series) -> pd.Series:
    """As numbers if it holds nothing else, or as text without case. NaN is an empty cell."""
    if not selection.is_text_result(str(column.name)) or column.notna().any():
        try:
            return cells.numbers(column)
        except UsageError:
            pass
    text = cells.texts(column).map(str.lower)
    return text.astype(object).where(text != "")


class Matcher:
    """Tells for which rows of a table a condition holds.

    `searched` are the columns in which a word is looked for. Unless it is `searching`, what may
    be a typing error is refused, or told of in `notes`.
    """

    def __init__(
        self, table: pd.DataFrame, searched: Sequence[str], *, searching: bool = False
    ) -> None:
        self._table, self._searched, self._searching = table, searched, searching
        self.notes: list[str] = []

    def holds(
        self, condition: Condition, values_of: Callable[[str], pd.Series] | None = None
    ) -> pd.Series:
        """Booleans, with NA for unknown. `values_of` stands in for `comparable` of a column."""
        parts = [self.holds(part, values_of) for part in condition.parts]
        match condition.kind:
            case "not":
                return ~parts[0]
            case "and" | "or":
                return reduce(operator.and_ if condition.kind == "and" else operator.or_, parts)
            case "word":
                return self._word(condition.name).astype("boolean")
        name = cells.find_column(self._table, condition.name)
        column = values_of(name) if values_of else comparable(self._table[name])
        return self._compare(name, column, condition.sign, condition.value).astype("boolean")

    def _compare(self, name: str, column: pd.Series, sign: str, wanted: str) -> pd.Series:
        if not wanted:
            return column.isna() if sign in ("=", "==") else column.notna()
        if column.dtype == float:
            number = comparable(pd.Series([wanted], name=name))
            if number.dtype != float or number.isna().all():
                raise UsageError(f"{name} holds numbers, and {wanted!r} is not a number")
            return _OPERATORS[sign](column, number[0]).astype("boolean").mask(column.isna())
        text, wanted = column.fillna(""), cells.texts(pd.Series([wanted]))[0].lower()
        # In torchrepol's own notes and findings, an empty cell means that there is none.
        unknown = (cells.levels(text) == "") & (text != wanted)
        unknown &= not selection.is_text_result(name)
        if not self._searching:
            self._check_text(name, text[~unknown], sign, wanted)
        return _OPERATORS[sign](text, wanted).astype("boolean").mask(unknown)

    def _check_text(self, name: str, text: pd.Series, sign: str, wanted: str) -> None:
        levels = cells.in_order(text)
        if sign[0] in "<>":
            if not all(re.fullmatch(_ISO, each) for each in (*levels, wanted)):
                cells.numbers(self._table[name])  # Raises, and names the cell.
                raise UsageError(f"{name} holds text, which {sign} cannot compare")
        elif wanted not in levels:
            there = f"; there are {', '.join(levels[:8])}" if levels else ""
            self.notes.append(f"Warning: no record has {name} = {wanted}{there}.")

    def _word(self, word: str) -> pd.Series:
        names = [str(name) for name in self._table if str(name).casefold() == word.casefold()]
        if names:
            name = cells.find_column(self._table, word)
            labels = selection.codes(self._table[name]).map(str.casefold)
            is_note = selection.is_text_result(name) and not set(labels) & set(_FLAGS)
            if not is_note and set(labels) <= {"", *_FLAGS}:
                return labels.map(_FLAGS)
            if not self._searching:
                if not is_note:
                    example = f"{name} = {cells.in_order(labels)[0]}"
                    raise UsageError(
                        f"{name} is not a yes/no column; write, for example, {example}"
                    )
                return labels != ""
        found = self._words.str.contains(word.lower(), regex=False)
        if not self._searching:
            if not found.any():
                cells.find_column(self._table, word)  # Raises, and suggests the nearest.
            self.notes.append(
                f"{word} is not a column, so it is looked for in the records' names and texts. "
                f"{found.sum()} have it."
            )
        return found

    @cached_property
    def _words(self) -> pd.Series:
        searched = self._table.filter(self._searched)
        rows = searched.astype(object).where(searched.notna(), "").to_numpy().tolist()
        texts = ["\n".join(map(str, row)).lower() for row in rows]
        return pd.Series(texts, self._table.index, dtype=object)
