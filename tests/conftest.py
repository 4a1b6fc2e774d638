import gc
import os
import socket
from importlib.metadata import version
from pathlib import Path

import jaxtyping
import pytest

from tests import annotations

# Compiling is most of what the tests cost. These flags halve it, and compiling.py goes further.
QUICK_COMPILATION = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
if version("jaxlib").startswith("0.10."):  # 0.12 lacks this flag, and XLA aborts on one that it does not know
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"

# These train at a real size, which takes longer than optimising their programs. See tests/compiling.py.
OPTIMISED_TESTS = (
    "tests/test_docs.py", "tests/test_examples.py", "tests/colab_check.py", "tests/benchmarks/",
    "tests/methods/test_dirty_eeg.py",
)  # fmt: skip

# The annotations of these packages are checked as they run, shapes included, in these tests.
CHECKED_PACKAGES = ["eegfuse.layers", "eegfuse.models"]
CHECKING_TESTS = ("tests/layers/", "tests/models/")


def pytest_configure(config):
    """Sets JAX up through the environment, before it is imported, so that subprocesses follow suit."""
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)
    os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # on small matrices, BLAS's other threads only spin
    gc.set_threshold(50_000)  # tracing makes many objects that stay
    if hasattr(config, "cache"):  # `pytest --cache-clear` empties it
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("compiled")))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    jaxtyping.install_import_hook(CHECKED_PACKAGES, f"{annotations.__name__}.checker")
    jaxtyping.config.update("jaxtyping_disable", True)
    config.addinivalue_line("markers", "optimised: trains for long, so its programs are worth optimising")


def pytest_collection_modifyitems(config, items):
    """The slow tests are left out, unless the command chooses its tests by path, -k or -m."""
    if config.args_source != config.ArgsSource.ARGS and not (config.option.keyword or config.option.markexpr):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Ahead of the fixtures, since some of them train."""
    from tests import compiling  # it imports JAX, which must follow `pytest_configure`

    compiling.skip_optimising()
    is_listed = item.nodeid.startswith(OPTIMISED_TESTS) or "real_data" in item.fixturenames
    os.environ[compiling.OPTIMISED] = "1" if is_listed or item.get_closest_marker("optimised") else ""


@pytest.fixture(autouse=True)
def checked_annotations(request):
    """Only where they are the subject, since checking slows tracing."""
    jaxtyping.config.update("jaxtyping_disable", not request.node.nodeid.startswith(CHECKING_TESTS))
    yield
    jaxtyping.config.update("jaxtyping_disable", True)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings, which the repository does not ship."""
    folder = os.environ.get("EEGFUSE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real recordings: point EEGFUSE_TEST_DATA at them (CONTRIBUTING.md)")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keeps tests, and the commands that they start, out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EEGFUSE_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """Enters an empty folder, which is also the home folder, and fails the test if it uses the network."""

    def refuse(*arguments, **_):
        pytest.fail(f"it tried to use the network: {arguments}")

    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE", "TFDS_DATA_DIR", "_MNE_FAKE_HOME_DIR", "MNE_DATA", "MOABB_RESULTS"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    return tmp_path


@pytest.fixture(scope="module")
def toy_methods():
    """Makes `tiny` and `staged` known as models, for one test module."""
    from eegfuse.methods.registry import METHODS
    from tests.toys import TOYS

    with pytest.MonkeyPatch.context() as patch:
        for name, method in TOYS.items():
            patch.setitem(METHODS, name, method)
        yield
