"""Turns labels into names that are safe in topics, file names, CSV headers and signal names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

LONGEST_NAME = 40
# Leaves room for the number that tells equal names apart.
_LONGEST_STEM = LONGEST_NAME - 6
_VALID = re.compile(r"[A-Za-z](_?[A-Za-z0-9])*")


def ros_names(labels: Sequence[str]) -> dict[str, str]:
    """A valid label keeps its name. Names differ by more than case, which some disks ignore."""
    owners = {label.lower(): label for label in reversed(labels) if _is_valid(label)}
    names: dict[str, str] = {}
    repeats: Counter[str] = Counter()
    for label in labels:
        name, stem = label if _is_valid(label) else _stem(label), _stem(label)
        while owners.setdefault(name.lower(), label) != label:
            repeats[stem.lower()] += 1
            name = f"{stem}_{repeats[stem.lower()] + 1}"
        names[label] = name
    return names


def _is_valid(label: str) -> bool:
    return len(label) <= LONGEST_NAME and _VALID.fullmatch(label) is not None


def _stem(label: str) -> str:
    letters = unicodedata.normalize("NFKD", label.replace("ß", "ss"))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", plain))
    return (stem if stem[:1].isalpha() else f"s{stem}")[:_LONGEST_STEM].rstrip("_")
