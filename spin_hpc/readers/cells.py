"""One cell of a table in text: a number in any usual spelling, or a spreadsheet's error."""

import contextlib
import math
import re

import numpy as np

from spin_hpc.errors import InputError

# In any language: #DIV/0!, #¿NOMBRE?, #N/A, #Н/Д, Err:502, and #### for too narrow a column.
ERROR = (
    r"""#[^\sa-z#,;|"'!?]+[!?]|#\w/\w|#{3,}|(?:Err|Error|Fehler|Fout|Errore|Erro) ?: ?\d{3}"""
    r"|#(?:NV|YOK|HIÁNYZIK|NEDOSTUPNÝ|NEN._K_DISPOZICI|GETTING_DATA)"
)
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+)|(?<=\.\d)([+-]\d{3}))?", re.A
)
_FORTRAN = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.A)  # 1.0-100 has lost its D
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|na|n/a|null|none)", re.IGNORECASE)
_GROUPED = {  # by the decimal mark
    decimal: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other}' ’])\d{{3}}(?:\1\d{{3}}){{0,3}}(?:[{decimal}]\d*)?",
        re.A,
    )
    for decimal, other in ((".", ","), (",", "."))
}
_UNBREAKABLE = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:[\xa0\u202f\u2009]\d{3})+(?!\d)")

is_error = re.compile(ERROR).fullmatch


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell without thousands separators."""
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if match := _NUMBER.fullmatch(cell) or _FORTRAN.fullmatch(cell):
        return float(f"{match[1]}e{match[match.lastindex] if match.lastindex != 1 else 0}")  # type: ignore[index]
    return math.nan if _NOT_FINITE.fullmatch(cell) else None


def numbers(words: list[str]) -> np.ndarray:
    """The values of many words with decimal points. Each must be a number from end to end."""
    text = " ".join(words)
    if text.isascii() and "_" not in text:  # Python also takes 1_000
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, words), float, len(words))
    values = [number(word, ".") for word in words]
    if None in values:
        raise InputError(f"{words[values.index(None)][:40]!r} is not a number")
    return np.array(values)


def ungrouped(cell: str, decimal: str) -> str:
    """The cell without its thousands separators, if they are in their places."""
    match = _GROUPED[decimal].fullmatch(cell)
    return cell.replace(match[1], "") if match else cell


def is_doubtful(grouped: str) -> bool:
    """Whether the separator could as well be a decimal mark, as in 1,234."""
    return bool(re.fullmatch(r"[+-]?\d+[.,]\d+", grouped))


def keep_groups(text: str) -> str:
    """Turn no-break spaces within numbers into apostrophes, at which no dialect splits."""
    if not any(space in text for space in "\xa0\u202f\u2009"):
        return text
    return _UNBREAKABLE.sub(lambda match: "’".join(match[0].split()), text)


def as_text(name: str) -> str:
    """With the apostrophe that keeps a spreadsheet from taking it for a formula or a number."""
    is_active = name.lstrip().startswith(("=", "+", "-", "@", "'")) or name[:1] in "\t\r"
    return f"'{name}" if is_active or number(name.strip(), ".") is not None else name


def check_last_number(text: str) -> str:
    """Without a line end after it, only the other numbers can show that it was cut short.

    It is refused if a program wrote them, and none looks like it. A lesser doubt is returned.
    """
    if not re.search(r"[\d.,][eEdD]?[+-]?\Z", text[-3:]):
        return ""
    marks = r"[\s;|]+" if re.search(r"\d[ \t;|]", text[-200:]) else ","
    lines = [re.split(marks, line.strip()) for line in text[-9999:].splitlines()]
    *others, last = [row[-1] for row in lines] if len(lines) > 3 else sum(lines, [])
    *forms, form = (re.sub(r"\d", "0", word.lstrip("+-")) for word in (*others, last))
    if not any(one != form and one.startswith(form) for one in forms):
        return ""
    doubt = f"it ends without a line end, so its last number, {last}, may be cut short"
    if form not in forms and np.median(list(map(len, forms))) >= 10:
        raise InputError(f"{doubt}: if it is whole, add one")
    return doubt
