"""The cache stays within its limit, and loses nothing else unless asked."""

import os

import pytest

from eegfuse.errors import InputError
from eegfuse.evaluation import caches
from tests.commands import launch, succeed
from tests.toys import contents

# From the one used longest ago.
OWN = [f"trials/{'a' * 32}.npz", f"compiled/jit_advance-{'b' * 64}-cache", f"traced/{'c' * 32}.gz"]
KEPT = ["trials/mine.npz", "downloads/hgd/1.edf", "datasets/hgd/index.json", f"tuning/{'d' * 16}.json"]


@pytest.fixture
def cache(tmp_path):
    for age, name in enumerate([*KEPT, *OWN]):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(bytes(100_000))
        os.utime(tmp_path / name, (age, age))
    return tmp_path


def test_the_oldest_trials_and_programs_go_first_and_nothing_else_goes(cache, monkeypatch):
    for limit, left in (("0.00025", OWN[1:]), ("0", [])):
        monkeypatch.setenv("EEGFUSE_CACHE_GB", limit)
        caches.trim(cache)
        assert set(contents(cache)) == {*KEPT, *left}
    monkeypatch.setenv("EEGFUSE_CACHE_GB", "lots")
    with pytest.raises(InputError, match="number of gigabytes"):
        caches.trim(cache)


def test_the_command_shows_sizes_and_clears_downloads_only_by_name(cache):
    flag = f"--cache_dir={cache}"
    assert "downloads        0.1 MB" in succeed("cache", flag).out
    assert "add --clear" in launch("cache", flag, "downloads").err
    assert "no part '..'" in launch("cache", flag, "--clear", "..").err
    assert set(contents(cache)) == {*KEPT, *OWN}
    succeed("cache", flag, "--clear")
    assert set(contents(cache)) == set(KEPT)
    succeed("cache", flag, "--clear", "downloads")
    assert set(contents(cache)) == set(KEPT) - {"downloads/hgd/1.edf"}
