"""LaTeX as MathML, which a browser sets without a script."""

import html
import re
import unicodedata
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element

TAGS = {
    "math", "menclose", "mfrac", "mi", "mn", "mo", "mover", "mpadded", "mphantom", "mroot", "mrow",
    "mspace", "msqrt", "mstyle", "msub", "msubsup", "msup", "mtable", "mtd", "mtext", "mtr",
    "munder", "munderover",
}  # fmt: skip
ATTRIBUTES = {
    "accent", "columnalign", "display", "displaystyle", "fence", "form", "largeop", "linethickness",
    "lspace", "mathvariant", "maxsize", "minsize", "movablelimits", "rspace", "scriptlevel",
    "stretchy", "width",
}  # fmt: skip
# Spellings that the converter does not know, and ones that it does.
SYNONYMS = {
    r"\{(aligned|gathered)\}": r"{split}",
    r"\\tag\b": r"\\qquad\\tag",
    r"\\(math[a-z]+|boldsymbol) +(\w)": r"\\\1{\2}",
}
FUNCTION = re.compile(r"[a-z]{2,}")  # such as sin, which LaTeX sets apart by thin spaces
THIN = "0.17em"


def mathml(latex: str, block: bool) -> str:
    """A formula as markup. One that cannot be converted is shown as it was typed."""
    source = latex
    for unknown, known in SYNONYMS.items():
        source = re.sub(unknown, known, source)
    try:
        formula = convert_to_element(source, display="block" if block else "inline")
    except Exception:  # the converter's errors have no narrower base
        return f"<code>{html.escape(latex)}</code>"
    for part in formula.iter():
        _adapt(part)
    return tostring(formula, encoding="unicode")


def _adapt(part: Element) -> None:
    """Make up for what browsers do otherwise than LaTeX."""
    # The converter stores entities as text, and its own serialiser would let markup through.
    part.text = text = html.unescape(part.text or "")
    if part.tag in ("mi", "mo") and FUNCTION.fullmatch(text):
        part.tag = "mo"
        part.attrib |= {"lspace": THIN, "rspace": THIN}
    elif part.tag == "mi" and len(text) == 1 and _is_upright(text):
        part.set("mathvariant", "normal")


def _is_upright(letter: str) -> bool:
    return unicodedata.name(letter, "").startswith(("GREEK CAPITAL", "NABLA"))
