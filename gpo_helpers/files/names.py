"""What the name of a variable or a column says, and finding the one that a user means."""

import re
from collections.abc import Collection

from gpo_helpers.base.checks import nearest

LISTED = 12  # names in a message; a table can have thousands

TIME = re.compile(
    r"(t[ts]?|times?|zeit|temps|tiempo|tempo|tijd|tid|время|时间|時間)"
    r"([ _]?(span|out|eval|vec|vector|grid|list|star|vals|values|data|points|array|all|save))?"
    r"(_?[mµnu]?s|_sec|_seconds)?"
    r"|(sim|simulation|snapshot|output|solution|physical|flow)[ _-]?times?"
)
SPACE = re.compile(
    r"([xyzr])\1?([ _]?(\d|[scn]|grid|vec|star|vals|coords?|coordinates?))?"
    r"|grid|mesh|nodes|points|coords?|coordinates?|position|space|lat|lon|k[xyz]?"
)
COUNTER = re.compile(r"|#|i|n|no|nr|id|row|index|unnamed: 0|frame|(time ?_?)?step|iter(ation)?")
DIAGNOSTIC = re.compile(r"dt|cfl|(total[ _]?)?(energy|mass)|hamiltonian|residual|error|norm")


def means(kind: re.Pattern[str], name: str) -> bool:
    """Whether a name is of this kind, whatever its case, group and unit: `run/Time (s)`."""
    bare = re.sub(r"\s*([(\[].*[)\]]|/\s*[mµnu]?s|\sin \w+)$", "", name.lower())
    return bool(kind.fullmatch(bare.rsplit("/", 1)[-1].strip()))


def listing(items: Collection[str]) -> str:
    """Items separated by commas, with the middle of a long list left out."""
    items = list(items)
    if len(items) > LISTED:
        items[LISTED - 2 : -1] = [f"… {len(items) - LISTED + 1} more"]
    return ", ".join(items)


def lookup(argument: str, name: str, names: Collection[str]) -> str:
    """The name as written; or else in any case; or else without its groups or its unit."""
    loose = re.escape(name.strip("/ ")).replace(r"\.", "[./]")
    for pattern in (
        re.escape(name),
        loose,
        f"(?i){loose}",
        rf"(?i)(.*/)?{loose}(\s*[(\[].*[)\]])?",
    ):
        matches = [known for known in names if re.fullmatch(pattern, known)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(
                f"{argument}={name!r} could be any of {listing([repr(m) for m in matches])}. "
                "Give the full name of one."
            )
    if len(matches := [known for known in names if _same_member(name, known)]) == 1:
        return matches[0]
    raise ValueError(f"{argument}={name!r} is not in the file.{nearest(name, names)}")


def _same_member(name: str, known: str) -> bool:
    """`s/1/u`, `s/u/1` and `s(1).u` are one member of an array of structs."""

    def parts(text: str) -> tuple[list[str], list[str]]:
        return re.findall(r"[^\W\d]\w*", text), re.findall(r"\b\d+\b|\*", text)

    (words, indices), (all_words, all_indices) = parts(name), parts(known)
    return bool(indices) and indices == all_indices and words == all_words[-len(words) :]
