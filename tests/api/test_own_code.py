"""A run folder notices edits to a user's pipeline, and each model file gets its own neighbours."""

import json
import sys
import warnings

import numpy as np
import pytest

import eegfuse
from eegfuse import InputError
from eegfuse.methods.own import resolve
from eegfuse.training.python_code import digests_of
from tests.test_stored_models import SETUP, trials

X, Y = trials(0, 16)

HEAD = """
import functools, logging
from dataclasses import dataclass
import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer as Step
"""
PARTS = "ROW = @\ndef pick(x): return x[:, [@]]\n"
USUAL = "\nmodel = make_pipeline(Step(lambda x: x.var(axis=2)), Step(f), LDA())"
# The edit turns each @ from 0 to 1.
EDITS = {
    "numpy scalar": "def f(x, c): return x[:, [c]]\n"
    "model = make_pipeline(Step(lambda x: x.var(axis=2)), Step(f, kw_args={'c': np.int64(@)}), LDA())",
    "global list": "ROWS = [@]\ndef f(x): return x[:, ROWS]",
    "global in a comprehension": "D = {'row': @}\ndef f(x): return np.array([[t[D['row']]] for t in x])",
    "global set": "ROWS = {@, 2}\ndef f(x): return x[:, sorted(ROWS)]",
    "keyword default": "def f(x, *, row=@): return x[:, [row]]",
    "closure": "def make(rows): return lambda x: x[:, rows]\nf = make([@])",
    "cached helper": "@@functools.cache\ndef row(): return @\ndef f(x): return x[:, [row()]]",
    "configuration": "@@dataclass\nclass C:\n row: int\nc = C(@)\ndef f(x): return x[:, [c.row]]",
    "bound method": "class C:\n def __init__(s, r): s.r = r\n def f(s, x): return x[:, [s.r]]\nf = C(@).f",
    "class attribute": "class T(TransformerMixin, BaseEstimator):\n rows = [@]\n def fit(s, x, y): return s\n"
    " def transform(s, x): return x.var(axis=2)[:, s.rows]\nmodel = make_pipeline(T(), LDA())",
    "helper by name": "from parts import pick\ndef f(x): return pick(x)",
    "helper by its module": "import parts\nlog = logging.getLogger()\n"
    "def f(x): log.debug(''); return parts.pick(x)",
    "constant of a module": "import parts as p\ndef f(x): return x[:, [p.ROW]]",
    "late import": "def f(x):\n from parts import pick\n return pick(x)",
    "package": "import kit.inner\ndef f(x): return kit.inner.pick(x)",
}
UNKNOWABLE = {
    "CALLS": "CALLS = []\ndef f(x): CALLS.append(1); return x",
    "SEEN": "SEEN = {}\ndef f(x): SEEN[len(SEEN)] = 1; return x",
    "count": "count = 0\ndef f(x):\n global count\n count += 1\n return x",
    "Generator": "RNG = np.random.default_rng(0)\ndef f(x): return x + RNG.normal()",
    "open": "def f(x): open(__file__).close(); return x",
}


@pytest.fixture(autouse=True)
def forgotten_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("mine", "parts", "kit", "kit.inner", "kit.deepest"):
        sys.modules.pop(name, None)


def written(folder, source, value=0):
    (folder / "kit").mkdir(parents=True, exist_ok=True)
    files = {
        "mine.py": HEAD + source + USUAL * ("model =" not in source),
        "parts.py": PARTS,
        "kit/__init__.py": "",
        "kit/inner.py": "from .deepest import pick",
        "kit/deepest.py": PARTS,
    }
    for name, text in files.items():
        (folder / name).write_text("@".join(x.replace("@", str(value)) for x in text.split("@@")))
    return f"{folder / 'mine.py'}:model"


def evaluate(model, workdir=None):
    return eegfuse.evaluate(X, Y, model=model, folds=2, workdir=workdir, **SETUP)


@pytest.mark.slow
@pytest.mark.parametrize("name", EDITS)
def test_a_folder_resumes_in_silence_until_the_pipeline_is_edited(name, tmp_path):
    evaluate(written(tmp_path, EDITS[name]), tmp_path / "run")
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        evaluate(written(tmp_path, "# a comment\n" + EDITS[name]), tmp_path / "run")
    with pytest.raises(InputError, match="another estimator"):
        evaluate(written(tmp_path, EDITS[name], 1), tmp_path / "run")


@pytest.mark.parametrize("name", UNKNOWABLE)
def test_what_cannot_be_compared_is_named_and_not_refused(name, tmp_path):
    model = resolve(written(tmp_path, UNKNOWABLE[name]))
    evaluate(model, tmp_path / "run")
    with pytest.warns(RuntimeWarning, match=f"Cannot tell whether your code has changed.*{name}"):
        evaluate(model, tmp_path / "run")


@pytest.mark.parametrize(
    ("computes", "reason"),
    [
        ({"operations": "0", "arrays": "0"}, "recorded too little"),
        ({"code": "0", "python": "cpython-27", "unread": ""}, "another version of Python"),
    ],
)
def test_a_folder_of_another_release_or_python_says_that_it_cannot_tell(computes, reason, tmp_path):
    model, path = written(tmp_path, EDITS["global list"]), tmp_path / "run" / "settings.json"
    evaluate(model, path.parent)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"computes": computes}))
    with pytest.warns(RuntimeWarning, match=reason):
        evaluate(model, path.parent)


def test_fitting_a_pipeline_oneself_is_no_edit(tmp_path):
    pipeline = resolve(written(tmp_path, EDITS["class attribute"])).estimator
    unfitted = digests_of(pipeline)
    assert digests_of(pipeline.fit(X, Y)) == unfitted


@pytest.mark.parametrize("name", ["helper by name", "late import", "package"])
def test_files_in_two_folders_each_get_their_own_neighbours(name, tmp_path):
    methods = [resolve(written(tmp_path / folder, EDITS[name], row)) for row, folder in enumerate("ab")]
    for row in (0, 1, 0):
        np.testing.assert_array_equal(methods[row].estimator[:-1].transform(X), X.var(axis=2)[:, [row]])


def test_a_module_that_the_caller_has_imported_stays_the_callers(tmp_path, monkeypatch):
    models = [written(tmp_path / folder, EDITS["helper by name"], row) for row, folder in enumerate("ab")]
    monkeypatch.syspath_prepend(tmp_path / "a")
    import parts

    same, other = (resolve(model).estimator[1].func.__globals__["pick"] for model in models)
    assert same is parts.pick
    assert other.__globals__["ROW"] == 1
    assert sys.modules["parts"] is parts


def test_a_subclass_is_refused_once_its_features_on_the_host_are_edited(tmp_path):
    source = (
        "import eegfuse\nROWS = [@, 2]\n"
        "@@dataclass(frozen=True)\nclass Mine(type(eegfuse.methods.registry.METHODS['lda'])):\n"
        " def transform(s, x, layout): return super().transform(x[:, [*ROWS, 2]], layout)\nmodel = Mine()"
    )
    evaluate(written(tmp_path, source), tmp_path / "run")
    with pytest.raises(InputError, match="another network"):
        evaluate(written(tmp_path, source, 1), tmp_path / "run")
