"""Which of a recording's events look like the cues of two classes."""

import re
import shlex
from collections import Counter
from collections.abc import Mapping
from itertools import combinations

_CLASS_WORD = re.compile(
    r"left|right|hand|fist|foot|feet|tongue|imag|(?<![a-z])(rest|relax|idle|move|up|down|arm|leg|toes?)(?![a-z])"
)
# What a paradigm marks around its cues, in words and in GDF's codes.
_HOUSEKEEPING = re.compile(
    r"cross|fixation|beep|feedback|correct|response|button|boundary|segment|baseline|artifact|reject"
    r"|(?<![a-z])(start|begin|stop|end|bad|pause|break)(?![a-z])|^(27[67]|768|78[135-6]|800|1023|1072|327\d\d)$"
)
_FEWEST_CUES = 4
_MOST_CONSIDERED = 60


def classes_example(counts: Mapping[str, int]) -> str:
    """A --classes flag with two of these events that look like a pair of cues."""
    for left, right in (("769", "770"), ("T1", "T2")):
        if left in counts and right in counts:
            return f"--classes={left}:left,{right}:right"
    commonest = {name for name, _ in Counter(counts).most_common(_MOST_CONSIDERED)}
    how_many_with = Counter(counts.values())

    def likelihood(pair: tuple[str, str]) -> tuple[int, ...]:
        fewer, more = sorted(counts[name] for name in pair)
        words = [re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in pair]
        # An event that comes in every trial is as frequent as all the classes together.
        n_trials = {fewer + more, fewer * how_many_with[fewer] if fewer == more else 0}
        return (
            fewer >= _FEWEST_CUES,
            -sum(bool(_HOUSEKEEPING.search(word)) for word in words),
            sum(bool(_CLASS_WORD.search(word)) for word in words),
            sum("left" in word or "right" in word for word in words),
            more < 2 * fewer,
            any(how_many_with[total] for total in n_trials),
            fewer > 1 and fewer == more,
            fewer,
        )

    pairs = combinations([name for name in counts if name in commonest], 2)
    names = max(pairs, key=likelihood, default=tuple(counts))
    entries = [f"{name}:class{number}" if ":" in name else name for number, name in enumerate(names, 1)]
    return "--classes=" + shlex.quote(",".join(f'"{entry}"' if "," in entry else entry for entry in entries))
