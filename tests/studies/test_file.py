"""Reading a study file."""

import codecs
import random
import sys

import pytest
from absl import flags

from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.studies import keys
from eegfuse.studies.file import Cell, read_study
from tests.decoding_tools import parsed

DATA = '[data."2b epochs"]\ndataset = "recordings"\ndata_dir = "eeg"\nclasses = ["left", "right"]\n'
METHOD = '[methods.Net]\nmodel = "eegnet"\n'
LAYERED = f"""
seeds = 2
band = [8, 30]
set = {{ robust = false }}
{DATA}
align_past = true
pretrain = "others"
[data.demo]
subjects = "1-3"
{METHOD}
set = {{ mirror = true }}
on."2b epochs" = {{ seeds = 5, band = false, align = true, set = {{ robust = true }} }}
[methods.fbcsp]
only = "demo"
[curves]
train_trials = [20, 10]
methods = "Net"
"""


def read(folder, text):
    (folder / "study.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_study(folder / "study.toml")


def test_the_keys_are_the_flags_of_train():
    with parsed("train", []):
        by_module = flags.FLAGS.flags_by_module_dict().items()
        defined = {flag.name for module, own in by_module if module.startswith("launch.") for flag in own}
    assert defined == {
        *keys.OF_DATA,
        *keys.OF_EXPERIMENT,
        *keys.OF_COMMAND,
        "model",
        "report",
        "branches_from",
    }


def test_a_cell_is_what_the_same_flags_give(tmp_path):
    spelt = {
        "subjects": "1-3,07", "classes": "769:left,770:right", "eeg_channels": "1,2", "channels": "C3,C4",
        "window": "0.5,2", "test_sessions": "4,5", "set": "dropout=0.1", "data_dir": tmp_path / "eeg",
    }  # fmt: skip
    typed = """
        subjects = ["1-3", 7]
        classes = { 769 = "left", 770 = "right" }
        eeg_channels = [1, 2]
        channels = ["C3", "C4"]
        window = [0.5, 2]
        test_sessions = [4, 5]
        set.dropout = 1e-1
        data_dir = "eeg"
    """
    with parsed("train", ["--dataset=recordings", *(f"--{key}={value}" for key, value in spelt.items())]):
        of_flags = sys.modules["launch._experiment_flags"]
        experiment, source = of_flags.experiment("eegnet"), of_flags._source()
    for text in (typed, "\n".join(f"{key} = '{value}'" for key, value in spelt.items())):
        study = read(tmp_path, f"{METHOD}[data.recordings]\n{text}")
        assert study.jobs[Cell("Net", "recordings")].experiment == experiment
        assert study.sources["recordings"] == {key: value for key, value in source.items() if value}


def test_inner_tables_override_outer_ones_and_only_pretrained_curves_start_at_0(tmp_path):
    jobs = {cell: job.experiment for cell, job in read(tmp_path, LAYERED).jobs.items()}
    settings = {"robust": "true", "mirror": "true"}
    assert jobs[Cell("Net", "2b epochs")] == Experiment(
        "eegnet", settings, seeds=5, align=True, pretrain="others"
    )
    assert jobs[Cell("fbcsp", "demo")].band == (8, 30)
    assert jobs[Cell("Net", "demo")].settings == {"robust": "false", "mirror": "true"}
    assert [(cell.method, cell.data[:2], own.train_trials) for cell, own in jobs.items()] == [
        ("Net", "2b", None), ("Net", "de", None), ("fbcsp", "de", None),
        ("Net", "2b", 0), ("Net", "2b", 10), ("Net", "2b", 20), ("Net", "de", 10), ("Net", "de", 20),
    ]  # fmt: skip


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    saved = LAYERED.replace("\n", "\r\n").encode(encoding)
    assert saved.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16))
    assert read(tmp_path, saved) == read(tmp_path, LAYERED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATA, r"methods: a study needs at least one table \[methods.NAME\]"),
        ("seed = 2\n" + DATA + METHOD, "seed: there is no such key here. Did you mean seeds"),
        ("seeds = true\n" + DATA + METHOD, "seeds takes a whole number from 1"),
        ("workdir = 'x'\n" + DATA + METHOD, "workdir: .* on the command line"),
        ("reference = 'net'\n" + DATA + METHOD, "reference names 'net'. Choose from: Net"),
        (DATA + "window = [4, 0]\n" + METHOD, r'data."2b epochs".window takes two rising numbers'),
        (DATA + 'events_file = "my\\new.csv"\n' + METHOD, "events_file takes .* single quotes"),
        (DATA + "sfreq = 1\n" + METHOD, r'data."2b epochs": --sfreq=1 is not between'),
        ("[data.mine]\ndata_dir = 'eeg'\n" + METHOD, "data.mine.dataset must be one of"),
        ("[data]\ndataset = 'demo'\n" + METHOD, r"data.dataset: .* as in \[data.NAME\]"),
        (DATA + METHOD + "mirror = true", "methods.Net.mirror: .* goes in set = { mirror"),
        (DATA + METHOD + "subjects = 1", r"methods.Net.subjects: .* belongs in a table \[data.NAME\]"),
        (DATA + METHOD + "set = { mirorr = true }", "methods.Net.set.mirorr: .* Did you mean mirror"),
        (DATA + "set = { epochs = true }\n" + METHOD, 'data."2b epochs".set.epochs: .* a whole number'),
        (DATA + METHOD + "on.2b = { seeds = 3 }", "methods.Net.on names '2b'"),
        (DATA + METHOD + "train_trials = 0", "methods.Net on data.* Add --pretrain"),
        (DATA + "[methods.Ours]", "methods.Ours.model: There is no model 'Ours'"),
        (DATA + "[methods.Ours]\nmodel = 'mine.py:Net'", "methods.Ours.model: There is no file mine.py"),
        (DATA + METHOD + "[methods.lda]\n[tables.a]\nmethods = 'Net'", "methods.lda is in none of the"),
        (DATA + METHOD + "[curves]\nwindow = [1, 2]", "curves.window takes two rising numbers"),
        (DATA + METHOD + "[curves]\nseeds = 2", "curves.seeds: .* above the first table"),
        (DATA + METHOD + "[curves]\ntrain_trials = 0", "curves.train_trials: only a pretrained method"),
        (
            DATA + METHOD + "[[published]]\ntitle = 'T'\nrows = [{ method = 'x' }]",
            r"published\[1\].rows\[1\]",
        ),
        (DATA + METHOD + "epochs = \u201c2\u201d", "not valid TOML.*line 7.*epochs = \u201c2\u201d"),
        ("seeds = 20240101\n" + DATA + METHOD, "seeds: .* how often .* at most 10,000"),
        (DATA + "window = [0, 1e9]\n" + METHOD, "window: .* at most 3600 s from the cue"),
        (DATA + METHOD + "[curves]\nwindow = [[0, 1e9]]", "curves.window: .* at most 3600 s"),
        (DATA + "[methods.'lda+lda']\nset.shares = '1e308,1e308'", r"set.shares: .* up to 1e\+12"),
        *(
            pytest.param(DATA + text, message, id=message)
            for text, message in [
                ("[methods.Many]\nmodel = 'lda" + "+lda" * 2000 + "'", "at most 100 members"),
                ("[methods.Many]\nmodel = 'lda" + "+ensemble" * 60 + "'", "has at most 100 members"),
                (METHOD + "set" + ".a" * 300_000 + " = 1", "Line 7: .* at most 20 deep"),
                (METHOD + "set" + ".a" * 30 + " = 1", "at most 20 deep"),
                (METHOD + "band = " + "[" * 5000 + "]" * 5000, "lie at most 20 deep"),
                (METHOD + "seeds = " + "9" * 5000, "not valid TOML"),
                (METHOD + f"[curves]\ntrain_trials = {list(range(20_000))}", "at most 10,000 cells"),
            ]
        ),
        ((DATA + METHOD + "# caf\xe9").encode("cp1252"), "Line 7 is not UTF-8"),
    ],
)
def test_a_mistake_is_refused_with_its_key(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"study\.toml: .*{message}"):
        read(tmp_path, text)


def test_any_value_under_any_key_is_read_or_refused(tmp_path):
    values = [
        "true",
        "false",
        "0",
        "-1",
        "2.5",
        "nan",
        "1" + "0" * 400,
        "''",
        "'x'",
        "[]",
        "[[1]]",
        "[1, 'a']",
    ]
    values += ["{}", "{ a = { b = 1 } }", "[{ a = 1 }]", "2024-01-01", "'~nobody-here/x'", "'a:b'"]
    names = [*keys.OF_DATA, *keys.OF_EXPERIMENT, "model", "only", "on", "methods", "data", "tables", "rows"]
    rng, refused = random.Random(0), 0
    for _ in range(600):
        parts = ["", "[data.demo]", "[methods.lda]", "[curves]", "[[published]]\ntitle = 'T'"]
        at = rng.randrange(len(parts))
        parts[at] += f"\n{rng.choice(names)} = {rng.choice(values)}"
        try:
            read(tmp_path, "\n".join(parts[: max(3, at + 1)]))
        except InputError:
            refused += 1
    assert 400 < refused < 600
