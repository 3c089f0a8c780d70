"""Follows the links of a Click graph, and makes each fork a `Switch`.

Where paths meet again, their common elements are on each of the branches. They stay one VNF.
"""

import contextlib
import copy
import importlib
from collections.abc import Iterator
from typing import NamedTuple

from middleclick._chain import Branch, Chain, Item, Switch
from middleclick._click import elements
from middleclick._click.syntax import ClickError, Element, Link
from middleclick._errors import ChainError
from middleclick._filter import EVERYTHING, Filter
from middleclick._loader import run_python
from middleclick._text import locate
from middleclick._vnf import VNF

_INPUTS = ("FromDevice", "FromDPDKDevice", "FromDump")
_OUTPUTS = ("ToDevice", "ToDPDKDevice", "ToDump")
_WIRES = ("FlowClassifier", "Queue", "Null")
_CLASSIFIERS = {"Classifier": elements.classifier_test, "IPClassifier": elements.ip_classifier_test}
_STEP_LIMIT = 2000


class _Layer(NamedTuple):
    """An In element whose Out is still to come."""

    name: str
    timeout: float | None
    line: int


Layers = tuple[_Layer, ...]


def to_chain(graph: list[Element]) -> Chain:
    return _Follower(graph).chain()


@contextlib.contextmanager
def _at(line: int) -> Iterator[None]:
    try:
        yield
    except ClickError:
        raise
    except ChainError as error:
        raise ClickError(line, str(error)) from None
    except Exception as error:
        raise ClickError(line, f"{type(error).__name__}: {error}") from None


def _vnf_classes(names: dict[str, object]) -> dict[str, type[VNF]]:
    return {
        name: cls for name, cls in names.items() if isinstance(cls, type) and issubclass(cls, VNF)
    }


class _Follower:
    def __init__(self, graph: list[Element]) -> None:
        self._contexts = importlib.import_module("middleclick.contexts")
        library = importlib.import_module("middleclick.vnfs")
        self._classes = _vnf_classes({name: getattr(library, name) for name in library.__all__})
        self._classes["Discard"] = self._classes["Drop"]
        self._graph = [element for element in graph if element.kind != "require"]
        for element in graph:
            for argument in element.arguments if element.kind == "require" else ():
                with _at(element.line):
                    self._classes |= _vnf_classes(vars(run_python(locate(argument.strip("\"'")))))
        self._vnfs: dict[tuple[Element, tuple[object, ...]], VNF] = {}
        self._reached: set[Element] = set()
        self._steps = 0

    def chain(self) -> Chain:
        inputs = [element for element in self._graph if element.kind in _INPUTS]
        if len(inputs) != 1:
            raise ClickError(
                inputs[1].line if inputs else 1,
                "a chain has one FromDevice, the inside; inbound traffic goes back the same way",
            )
        items = self._from(inputs[0], (), ())
        for element in self._graph:
            if element not in self._reached:
                raise ClickError(element.line, f"no link leads from FromDevice to {element.kind}")
        return Chain(*items)

    def _layer_name(self, element: Element, suffix: str) -> str | None:
        name = element.kind.removesuffix(suffix)
        return name if name != element.kind and name in self._contexts.__all__ else None

    def _vnf(self, element: Element, layers: Layers) -> VNF:
        key = element, layers[-1][:2] if layers else ()
        if key not in self._vnfs:
            with _at(element.line):
                vnf = elements.instantiate(element, self._classes)
                own = getattr(vnf, "context", None)
                if layers and not getattr(vnf, "translates", False):
                    name, timeout, _ = layers[-1]
                    if type(own).__name__ != name:
                        vnf = vnf.on(getattr(self._contexts, name)(own and own.filter))
                    vnf = copy.copy(vnf)
                    vnf.timeout = timeout or vnf.timeout
                vnf._check_complete()
            self._vnfs[key] = vnf
        return self._vnfs[key]

    def _from(self, element: Element, layers: Layers, trail: tuple[Element, ...]) -> list[Item]:
        """The items from this element to the output."""
        self._steps += 1
        if element in trail or self._steps > _STEP_LIMIT:
            raise ClickError(element.line, "the links form a loop, or too many paths")
        self._reached.add(element)
        trail = (*trail, element)
        if element.kind in _OUTPUTS:
            if layers:
                raise ClickError(
                    layers[-1].line, f"{layers[-1].name}In has no {layers[-1].name}Out"
                )
            return []
        if element.kind in _CLASSIFIERS:
            return [self._classifier(element, layers, trail)]
        own: list[Item] = []
        if name := self._layer_name(element, "In"):
            with _at(element.line):
                timeout = elements.keywords(element, ["timeout"])[1].get("timeout")
                layers = (*layers, _Layer(name, float(timeout) if timeout else None, element.line))
        elif name := self._layer_name(element, "Out"):
            if not layers or layers[-1].name != name:
                raise ClickError(element.line, f"{name}Out does not follow a {name}In")
            layers = layers[:-1]
        elif element.kind not in (*_INPUTS, *_WIRES):
            own = [self._vnf(element, layers)]
        if element.kind in ("Discard", "Drop") and not element.links:
            return own
        return own + self._onward(element, 0, layers, trail)

    def _classifier(self, element: Element, layers: Layers, trail: tuple[Element, ...]) -> Switch:
        drop = self._classes["Drop"]()
        branches: list[Branch] = []
        for link in element.links:
            if link.output >= len(element.arguments):
                raise ClickError(link.line, f"this {element.kind} has no output {link.output}")
        for port, pattern in enumerate(element.arguments):
            with _at(element.line):
                test = _CLASSIFIERS[element.kind](pattern)
            linked = any(link.output == port for link in element.links)
            row = self._onward(element, port, layers, trail) if linked else [drop]
            if test == EVERYTHING and port == len(element.arguments) - 1:
                return Switch._of(branches, tuple(row))
            branches.append(Branch(" ".join(pattern.split()), test, tuple(row)))
        return Switch._of(branches, (drop,))

    def _onward(
        self, element: Element, port: int, layers: Layers, trail: tuple[Element, ...]
    ) -> list[Item]:
        links = []
        for link in element.links:
            if link.output and element.kind not in _CLASSIFIERS:
                raise ClickError(link.line, f"{element.kind} has only output 0")
            if link.target.kind == "FlowClassifier" and not link.target.links:
                self._reached.add(link.target)
            elif link.output == port:
                links.append(link)
        if not links:
            raise ClickError(element.line, f"{element.kind} leads nowhere; link it to a ToDevice")
        if not links[0].by_context and len(links) == 1:
            return self._from(links[0].target, layers, trail)
        if not all(link.by_context for link in links):
            raise ClickError(links[1].line, "an output has one -> link, or any number of ~> links")
        branches = [
            Branch(*self._class_of(link, layers), tuple(self._from(link.target, layers, trail)))
            for link in links
        ]
        return [Switch._of(branches, ())]

    def _class_of(self, link: Link, layers: Layers) -> tuple[str, Filter]:
        """The traffic that a context link takes: what its target asks for."""
        target = link.target
        if name := self._layer_name(target, "In"):
            return name, getattr(self._contexts, name)()._test
        if target.kind in (*_OUTPUTS, *_WIRES, *_CLASSIFIERS) or self._layer_name(target, "Out"):
            return "any", EVERYTHING
        vnf = self._vnf(target, layers)
        if inputs := getattr(vnf, "_click_inputs", None):
            if link.input >= len(inputs):
                raise ClickError(link.line, f"{target.kind} has no input {link.input}")
            return inputs[link.input], Filter.parse(inputs[link.input])
        return repr(vnf.context), vnf.context._test
