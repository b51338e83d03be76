"""Columns about people. They teach a model nothing, and would be copied into each run's files."""

from __future__ import annotations

import re

from rayforecast.data.scaffold import names

_GIVEN_NAMES = """
aaron adam adrian ahmed aisha alan albert alejandro alex alexander ali alice amanda amir amy ana andrea
andreas andrew angela ann anna anne anthony antonio barbara ben benjamin beth bill bob brenda brian bruce
carl carlos carmen carol caroline catherine chen chris christian christine christopher claire claudia dan
daniel dave david deborah dennis diana diego donna edward elena elizabeth emily emma eric eva fatima
francesco frank gary george giuseppe grace greg hannah hans helen henry hiroshi ian isabel ivan jack jacob
james jan jane janet jason javier jean jeff jennifer jessica jim joe john jonathan jorge jose josé joseph
juan julia julie karen kate katherine kelly ken kevin kim klaus laura li linda lisa liz luca lucy luis
manuel marco margaret maria maría marie mario mark marta martin mary matthew melissa michael michelle miguel
mike mohamed mohammed muhammad nancy nicole olga oliver olivia omar pablo patricia patrick paul pedro peter
petra pierre priya rachel rahul raj rebecca richard robert ruth ryan sabine sam samuel sandra sara sarah
scott sean sharon simon sofia sophie stefan stephen steve steven susan thomas tim timothy tom tony victor
wei william yuki
""".split()  # noqa: SIM905
_EMAIL = re.compile(r"[^@\s]+@[^@\s]+\.\w+")
_PHONE = re.compile(
    r"(?=(?:\D*\d){7})(\+[\d ().-]+|\(?\d{2,5}[ ).-]+\d{2,8}([ .-]\d{2,8})*|0\d{8,11})( ?(x|ext\.?) ?\d+)?"
)
_NOT_PHONE = re.compile(r"\d+\.\d+|\d{1,3}([ .]\d{3})+|\d{4}-\d\d-\d\d|\d\d[.-]\d\d[.-]\d{4}")
_KIND = rf"type|segment|group|tier|channel|{names.TREE}"


def is_personal(name: str, values: list[str]) -> bool:
    """Whether a column holds people's names, phone numbers or e-mail addresses, judged by some values."""
    values = [value.strip() for value in values]
    digits = _share([re.fullmatch(r"\+?\d{7,}", value) is not None for value in values])
    if _share([bool(_EMAIL.fullmatch(value)) for value in values]) >= 0.5:
        return True
    if names.is_likely_key(name) or names.suggests(name, f"{names.ITEM}|{names.BRAND}|{names.EVENT}|{_KIND}"):
        return False
    if _share([bool(_PHONE.fullmatch(value)) and not _NOT_PHONE.fullmatch(value) for value in values]) >= 0.5:
        return True
    if _share([re.search(r"[^\W\d_]{2}", value) is not None for value in values]) < 0.5:
        # A small number under `staff` or `mobile` is a count.
        counts = digits < 0.5 and not names.suggests(name, names.CODE)
        return names.suggests(name, f"{names.PERSON}|{names.PHONE}") and not counts
    return names.suggests(name, f"{names.PERSON}|{names.PHONE}") or _share(list(map(_is_name, values))) >= 0.4


def _is_name(text: str) -> bool:
    """`Ann Lee`, `Lee, Ann` or `Mrs Lee`."""
    parts = re.findall(r"[^\W\d_]+", text.rpartition(",")[2].lower())
    short = bool(parts) and len(text.split()) <= 4 and not re.search(r"\d", text)
    return short and (parts[0] in _GIVEN_NAMES or (parts[0] in ("mr", "mrs", "ms", "dr") and len(parts) > 1))


def _share(flags: list[bool]) -> float:
    return sum(flags) / max(len(flags), 1)
