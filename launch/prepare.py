"""Downloads a dataset, builds it in the cache and says what it holds.

  eegfuse prepare --dataset=bciiv2a
  eegfuse prepare --dataset=physionet --task=imagined_four --subjects=1-9,12
  eegfuse prepare --dataset=hgd --data_dir=~/mne_data

Training does the same when it has to. Preparing first lets it run later without a network.
"""

from collections import Counter, defaultdict

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from launch import _command, _data_flags, _sources


def _summary(corpus: Corpus) -> list[str]:
    """Reads every recording, which also proves the cache sound."""
    counts: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
    notes = list(corpus.notes)
    for run in corpus.read():
        row = counts[run.subject, run.session, str(len(run.channels)), f"{run.sfreq:g}"]
        row.update(["runs", *(event.name for event in run.events)])
        row["flagged"] += sum(event.flagged for event in run.events)
        notes += run.notes
    counted = ("runs", *corpus.classes, "flagged")
    header = ("subject", "session", "channels", "Hz", *counted)
    rows = [header, *((*key, *(str(row[name]) for name in counted)) for key, row in counts.items())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    trials = sum(row[name] for row in counts.values() for name in corpus.classes)
    return [*table, *notes, f"{corpus.name} is ready: {trials:,} trials."]


def main(arguments: list[str]) -> None:
    _command.refuse_arguments(arguments)
    if _data_flags.DATASET.value == "recordings":
        raise InputError("Your own recordings need no preparing. `eegfuse inspect FILE` describes one.")
    print("\n".join(_summary(_sources.load(_data_flags.source()))))


if __name__ == "__main__":
    _command.run(main, _data_flags)
