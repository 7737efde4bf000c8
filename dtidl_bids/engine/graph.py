"""A graph of steps, and the typed names under which its builders hand each other results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, TypeVar, cast

from nipype import Node, Workflow

from dtidl_bids.engine.calls import Call, Earlier
from dtidl_bids.engine.step import Step

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class Key(Generic[T]):
    name: str


class Named:
    def __init__(self, given: "Named | None" = None) -> None:
        self._values: dict[Key[Any], Any] = dict(given._values) if given else {}

    def __getitem__(self, key: Key[T]) -> T:
        return self._values[key]

    def __setitem__(self, key: Key[T], value: T) -> None:
        self._values[key] = value

    def get(self, key: Key[T]) -> T | None:
        return self._values.get(key)


class Graph(Named):
    def __init__(self, threads: int, given: Named | None = None) -> None:
        super().__init__(given)
        self.threads = threads
        self.calls: dict[str, Call] = {}

    def step(self, name: str, function: Callable[P, T], /, *unnamed: P.args, **arguments: P.kwargs) -> T:
        """Add a step, unless it is there already. What comes back stands for its result, for later steps to take."""
        if unnamed:
            raise TypeError(f"step {name} must be given its arguments by name")
        self.calls.setdefault(name, Call(function, arguments, self.threads))
        return cast(T, Earlier(name))

    def workflow(self, name: str) -> Workflow:
        workflow = Workflow(name.replace("+", "-"))
        nodes = {step: Node(Step(call), step) for step, call in self.calls.items()}
        workflow.add_nodes(list(nodes.values()))
        for step, call in self.calls.items():
            for earlier in call.earlier():
                workflow.connect(nodes[earlier], "result", nodes[step], earlier)
        return workflow
