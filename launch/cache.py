"""Shows what the cache holds, and clears it.

  eegfuse cache                       the size of each part
  eegfuse cache --clear               deletes preprocessed trials and programs, which are made again
  eegfuse cache --clear downloads     deletes the parts that you name

Trials and programs are kept below 5 GB together, or $EEGFUSE_CACHE_GB. The rest stays until you name it.
"""

from absl import flags

from eegfuse.errors import InputError
from eegfuse.evaluation import caches
from launch import _command

_CLEAR = flags.DEFINE_bool("clear", False, f"Delete the parts that follow [{', '.join(caches.BOUNDED)}].")


def main(names: list[str]) -> None:
    folder, limit = _command.cache_dir(), caches.limit_bytes()
    if unknown := [name for name in names if name not in caches.PARTS]:
        raise InputError(
            f"The cache has no part {unknown[0]!r}. After --clear, name: {', '.join(caches.PARTS)}."
        )
    if names and not _CLEAR.value:
        raise InputError(f"To delete {' and '.join(names)}, add --clear.")
    for name in (names or caches.BOUNDED) if _CLEAR.value else ():
        before = caches.size(folder, name)
        caches.clear(folder, name)
        print(f"Cleared {name}: {before / 1e6:,.1f} MB")
    print(f"The cache in {folder}")
    for name, part in caches.PARTS.items():
        print(f"{name:<10}{caches.size(folder, name) / 1e6:10,.1f} MB  {part.content}")
    print(
        f"The limit for {', '.join(caches.BOUNDED)} is {limit / 1e9:g} GB together ({caches.LIMIT_VARIABLE})."
    )


if __name__ == "__main__":
    _command.run(main)
