import os
from collections.abc import Iterable
from typing import Literal

from middleclick import Access, ChainError, read_list
from middleclick._filter import EVERYTHING, Filter
from middleclick._native import lib
from middleclick._text import locate
from middleclick.contexts import Ethernet
from middleclick.vnfs._builtin import Builtin

_DROPS = {"allow": False, "accept": False, "pass": False, "drop": True, "deny": True, "block": True}


class Drop(Builtin):
    """Drops all that it gets: by default every frame, ARP too."""

    symbol = "mc_drop"
    context = Ethernet()
    access = Access.FILTER
    reassemble = False
    _drops = lib.MC_DROPS_ALL


class Firewall(Drop):
    """Allows or drops each packet by the first rule that matches, or else by `default`.

    `rules` is a list such as ["drop tcp port 23", "allow udp"], or the path of a file with a rule
    on each line. With `stateful`, a packet that is allowed opens its flow in both directions.
    """

    exposes = ("rules",)

    def __init__(
        self,
        rules: Iterable[str] | str | os.PathLike[str],
        *,
        default: Literal["allow", "drop"] = "allow",
        stateful: bool = False,
    ) -> None:
        if str(default).lower() not in _DROPS:
            raise ChainError(f'default must be "allow" or "drop", not {default!r}')
        self._default = default.lower()
        self.rules = rules
        if stateful:
            self.symbol, self._drops = "mc_stateful_firewall", lib.MC_DROPS_NEW
            self._two_way = self.reassemble = True

    @property
    def rules(self) -> list[str]:
        return list(self._rule_labels[:-1])

    @rules.setter
    def rules(self, rules: Iterable[str] | str | os.PathLike[str]) -> None:
        lines = _lines(rules)
        self._rules = [*(_rule(*line) for line in lines), (EVERYTHING, _DROPS[self._default])]
        self._rule_labels = [*(text for _, text in lines), f"{self._default} the rest"]


def _lines(rules: Iterable[str] | str | os.PathLike[str]) -> list[tuple[str, str]]:
    """Each rule, after where it stands."""
    reads_as_rule = isinstance(rules, str) and rules.partition(" ")[0].lower() in _DROPS
    if reads_as_rule and not os.path.exists(locate(str(rules))):
        raise ChainError(f"Firewall takes a list of rules or a file; write Firewall([{rules!r}])")
    return read_list(rules)


def _rule(where: str, text: str) -> tuple[Filter, bool]:
    action, *words = text.split()
    if action.lower() not in _DROPS:
        raise ChainError(f"{where}: a rule starts with allow or drop, not {action!r:.40}")
    everything = [word.lower() for word in words] in ([], ["all"], ["any"])
    try:
        test = EVERYTHING if everything else Filter.parse(text, start=len(action))
    except ChainError as error:
        raise ChainError(f"{where}: {error}") from None
    return test, _DROPS[action.lower()]
