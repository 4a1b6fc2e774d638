"""Compiling without LLVM's optimiser, in a third of the time. Most tests run their programs only briefly."""

import os

from jax._src import compiler  # no public setting overrules the options that a call names

OPTIMISED = "EEGFUSE_TEST_OPTIMISED"  # in the environment, so that a forked command follows its test

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_options_of_jax = compiler.get_compile_options


def skip_optimising():
    """From now on in this process, except while the variable `OPTIMISED` is set."""
    compiler.get_compile_options = _options


def _options(*arguments, **keywords):
    if not os.environ.get(OPTIMISED) and getattr(keywords.get("backend"), "platform", None) == "cpu":
        keywords["env_options_overrides"] = (keywords.get("env_options_overrides") or {}) | _UNOPTIMISED
    return _options_of_jax(*arguments, **keywords)
