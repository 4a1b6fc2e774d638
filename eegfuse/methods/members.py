"""The base of methods that are made of other methods."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, ClassVar, NamedTuple, Self

from eegfuse.data.recording import Recording
from eegfuse.training.method import Method


class Member(NamedTuple):
    name: str  # in settings, among the branches and of its folder
    model: str | None  # its registered name; None for a user's own
    method: Method


def named_members(
    parts: Iterable[tuple[str | None, Method]], taken: Iterable[str] = ()
) -> tuple[Member, ...]:
    """From each part's registered name and method. A repeated one gets other random numbers."""
    members, seen, streams = [], Counter(taken), set[tuple[str, int]]()
    for model, method in parts:
        name = model or "".join(letter if letter.isalnum() else "_" for letter in method.title)
        kind = name.lower()
        repeats, seen[kind] = seen[kind], seen[kind] + 1
        if repeats:
            stream = next(number for number in count(repeats) if (kind, number) not in streams)
            name, method = f"{name}_{repeats + 1}", method.changed({"random_stream": stream})
        streams.add((kind, method.random_stream))
        members.append(Member(name, model, method))
    return tuple(members)


@dataclass(frozen=True, kw_only=True)
class Composite(Method):
    """A member's settings are called `MEMBER.SETTING`. A bare name goes to every member that has it."""

    members: tuple[Member, ...]

    # The settings of the whole. All others are its members'.
    own_settings: ClassVar[tuple[str, ...]] = ()

    def member_methods(self) -> tuple[Method, ...]:
        return tuple(member.method for member in self.members)

    @property
    def sees_test_signal(self) -> bool:
        return any(method.sees_test_signal for method in self.member_methods())

    def with_methods(self, methods: Iterable[Method]) -> Self:
        """With other methods in its members' places."""
        pairs = zip(self.members, methods, strict=True)
        return replace(self, members=tuple(member._replace(method=method) for member, method in pairs))

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in self.own_settings}
        return own | self.of_members(lambda method: method.settings())

    def setting_types(self) -> dict[str, Any]:
        shared = {name: kind for each in self.member_methods() for name, kind in each.setting_types().items()}
        own = {name: kind for name, kind in super().setting_types().items() if name in self.own_settings}
        return shared | self.of_members(lambda method: method.setting_types()) | own

    def default_settings(self) -> dict[str, Any]:
        own = {name: getattr(type(self), name) for name in self.own_settings}
        return own | self.of_members(lambda method: method.default_settings())

    def paper_settings(self) -> dict[str, Any]:
        return self.of_members(lambda method: method.paper_settings())

    def legacy_settings(self) -> dict[str, Any]:
        return self.of_members(lambda method: method.legacy_settings())

    def settings_by_member(self, settings: Mapping[str, Any]) -> list[dict[str, Any]]:
        """What each member gets of `settings`. One that names the member overrules one for all."""
        return [
            {
                key: value
                for key, value in settings.items()
                if key in {*method.setting_types(), "recipe"} - set(self.own_settings)
            }
            | {key.partition(".")[2]: value for key, value in settings.items() if key.startswith(f"{name}.")}
            for name, _, method in self.members
        ]

    def changed(self, values: Mapping[str, Any]) -> Self:
        pairs = zip(self.member_methods(), self.settings_by_member(values), strict=True)
        whole = self.with_methods(method.changed(own) for method, own in pairs)
        return replace(whole, **{name: values[name] for name in self.own_settings if name in values})

    def capped(self, epochs: int | None) -> Self:
        return self.with_methods(method.capped(epochs) for method in self.member_methods())

    def for_signal(self, recordings: Callable[[], Iterable[Recording]] | None) -> Self:
        return self.with_methods(method.for_signal(recordings) for method in self.member_methods())

    def of_members(self, table: Callable[[Method], Mapping[str, Any]]) -> dict[str, Any]:
        """The members' tables as one, with each key behind its member's name."""
        return {f"{name}.{key}": x for name, _, method in self.members for key, x in table(method).items()}
