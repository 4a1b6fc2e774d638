from types import SimpleNamespace

import pytest

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse_datasets._for_runs import corpus_of


@pytest.mark.parametrize(
    ("code", "now", "refused"),
    [
        ("new", {"moved.edf": "1", "events.tsv": "2"}, None),
        ("new", {"a.edf": "1", "events.tsv": "changed"}, "events.tsv"),
        ("new", {"a.edf": "1", "events.tsv": "2", "channels.tsv": "3"}, "channels.tsv"),
        (None, {"a.edf": "1", "events.tsv": "2", "channels.tsv": "3"}, None),  # 0.1 did not record this one
        (None, {"a.edf": "1", "events.tsv": "2", "b.edf": "3"}, "b.edf"),
    ],
)
def test_a_run_is_given_only_the_files_that_it_was_trained_on(code, now, refused):
    settings = {"source": {"name": "recordings"}, "data": {"checksums": {"a.edf": "1", "events.tsv": "2"}}}
    run = SimpleNamespace(settings=settings, made_by=[{"code": code}])
    sidecars = frozenset(name for name in now if name.endswith(".tsv"))
    corpus = Corpus("recordings", list, ("left", "right"), checksums=now, sidecars=sidecars)
    if refused:
        with pytest.raises(InputError, match=f"{refused} is missing, new or changed"):
            corpus_of(run, None, lambda source: corpus)
    else:
        assert corpus_of(run, None, lambda source: corpus) is corpus
