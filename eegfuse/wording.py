"""Phrases that messages and reports share."""

import re
from collections.abc import Collection


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def sentences(text: str) -> list[str]:
    return re.split(r"(?<=\.) ", text) if text else []


def without(text: str, said: Collection[str]) -> str:
    """`text` without the sentences in `said`."""
    return " ".join(sentence for sentence in sentences(text) if sentence not in said)


def shared_sentences(texts: Collection[str]) -> list[str]:
    """Those that each of the texts has."""
    first, *others = [sentences(text) for text in texts] or [[]]
    return [sentence for sentence in first if all(sentence in other for other in others)]
