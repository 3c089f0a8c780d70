"""Puts a chain's rules on a running Open vSwitch, and takes them off."""

import time
from collections import Counter
from typing import Any

from middleclick._chain import Chain
from middleclick._errors import MiddleClickError, UsageError
from middleclick._faults import logger
from middleclick._offload import layout, pins
from middleclick._offload.classes import Classes
from middleclick._offload.edited import ALL_TCP, left_behind
from middleclick._offload.label import Label
from middleclick._offload.layout import EPOCHS, Life, Table, cookie
from middleclick._offload.ofctl import Ofctl, Rule
from middleclick._offload.rules import Rules
from middleclick._offload.wiring import TABLES, Port, Tags, Wiring, checked_tags
from middleclick._plan import compile_chain

_PROBE_PAUSE = 0.6
"""The switch's cache can lag behind its rules, and Linux answers one probe in 0.5 s."""
_PROBES_AT_ONCE = 500


def _is_ours(rule: Rule) -> bool:
    return rule.value("cookie") & layout.OURS_BITS == layout.OURS


def _of(rules: list[Rule], first_tag: int, life: Life) -> list[Rule]:
    return [r for r in rules if r.value("cookie") & layout.LIFE_BITS == cookie(first_tag, life)]


def _labels(rules: list[Rule]) -> dict[int, Label]:
    """By their first tag."""
    labels = [Label.read(r.actions) for r in rules if _is_ours(r) and r.actions.startswith("note:")]
    return {label.tags[0]: label for label in sorted(labels, key=lambda label: label.tags)}


def _pins(rules: list[Rule], first_tag: int) -> list[pins.Pin]:
    return list(filter(None, map(pins.Pin.of, _of(rules, first_tag, Life.PIN))))


class Bridge:
    """A bridge of a running Open vSwitch: its name, or any other address that ovs-ofctl takes."""

    def __init__(self, name: str) -> None:
        self._switch = Ofctl(name)

    def apply(self, chain: Chain, wiring: Wiring | None = None, *, forget: bool = False) -> None:
        """Replaces the rules that have the same first tag: all of them at once, or none.

        Traffic that an earlier chain could edit keeps going to the box, until `forget`.
        """
        wiring = wiring or Wiring()
        classes = Classes(compile_chain(chain, live=True), wiring._tags)
        wiring = wiring._renamed(self._numbers(wiring._ports))
        present, first = self._switch.rules(), wiring._tags[0]
        labels, replaced = _labels(present), _of(present, first, Life.STATIC)
        old, new = labels.pop(first, None), Label.of(classes, wiring)
        if old:
            new.check_after(old)
        for other in labels.values():
            new.check_beside(other)
        mark, epoch = layout.version(replaced[0].value("cookie") if replaced else 0)
        is_other = bool(replaced) and mark != layout.mark(classes.fingerprint)
        # Exported rules have no label to say what their chain edits.
        earlier = old.edited + old.held if old else ALL_TCP * is_other
        new = new._replace(held=[] if forget else left_behind(earlier, new.edited))
        # Tags of the old rules may still be on their way, and must not look like the new ones'.
        epoch = epoch + is_other if replaced else classes.fingerprint
        rules = Rules(classes, wiring, epoch % EPOCHS, new.held)
        rules.book.add(Table.LABEL, 0, [], new.action())
        for number, pair in new.boxes.items():
            if old and rules.pool and pair == old.boxes.get("0"):
                rules.pool.inherit(int(number))
        _check_room(present, rules.book.lines, wiring._table)
        removal = f"delete cookie={cookie(first):#x}/{layout.LIFE_BITS:#x}"
        self._switch.change([removal, *(f"add {line}" for line in rules.book.lines)])
        if new.held:
            logger().warning(
                "TCP that an earlier chain could edit still goes to the box; once `ctl flows` shows"
                " no flow of an old chain, apply again with --forget"
            )
        if old and (gone := {int(number) for number in old.boxes.keys() - new.boxes.keys()}):
            self._probe([pin for pin in _pins(present, first) if pin.box in gone], new.networks)

    def _numbers(self, ports: list[Port]) -> dict[Port, int]:
        named = self._switch.ports()
        known: dict[Port, int] = {
            port: number for name, number in named.items() for port in (name, number)
        }
        for port in ports:
            if port not in known:
                has = ", ".join(f"{name} ({number})" for name, number in named.items()) or "none"
                raise UsageError(
                    f"the switch {self._switch.bridge} has no port {port}; it has {has:.400}"
                )
        return known

    def _probe(self, lost: list[pins.Pin], networks: list[int]) -> None:
        """An end that sends nothing would never hear that its connection is over."""
        frames = [(networks[p.side], p.probe()) for p in lost if p.is_tcp and p.is_lasting]
        for pause in (0, _PROBE_PAUSE) if frames else ():
            time.sleep(pause)
            for at in range(0, len(frames), _PROBES_AT_ONCE):
                try:
                    self._switch.send(frames[at : at + _PROBES_AT_ONCE])
                except MiddleClickError as error:
                    logger().warning(
                        "the rules are in place, but idle ends are not reset: %s", error
                    )
                    return

    def remove(self, tags: Tags | None = None) -> None:
        """Takes away the rules that have the same first tag, and what they have learnt."""
        first = checked_tags(tags)[0]
        if not _of(self._switch.rules(), first, Life.STATIC):
            raise UsageError(
                f"the switch {self._switch.bridge} has no rules for the tags from {first}"
            )
        self._switch.change([f"delete cookie={cookie(first):#x}/{layout.CHAIN_BITS:#x}"])

    def status(self) -> list[dict[str, Any]]:
        """Each chain that was applied, with its boxes. docs/switch.md describes the keys."""
        present = self._switch.rules()
        return [
            {
                "tags": label.tags,
                "traffic": label.traffic,
                "inside": label.networks[0],
                "outside": label.networks[1],
                "fingerprint": f"{label.fingerprint:012x}",
                "rules": len(_of(present, first, Life.STATIC)),
                "holds_earlier": bool(label.held),
                "boxes": _boxes(label, present),
            }
            for first, label in _labels(present).items()
        ]


def _boxes(label: Label, present: list[Rule]) -> list[dict[str, Any]]:
    if not label.room:
        return [{"ports": label.boxes["0"]}]
    takes = dict(map(pins.pulse, _of(present, label.tags[0], Life.PULSE)))
    flows = Counter((pin.box, pin.side) for pin in _pins(present, label.tags[0]) if pin.is_open)

    def state(number: int) -> str:
        if number not in takes:
            return "down"
        return "ready" if takes[number] and number not in label.draining else "draining"

    return [
        {"number": n, "ports": ports, "state": state(n), "flows": max(flows[n, 0], flows[n, 1])}
        for n, ports in ((int(number), ports) for number, ports in label.boxes.items())
    ]


def _check_room(present: list[Rule], lines: list[str], table: int) -> None:
    """Adding a rule would silently replace one with the same priority and match."""
    ours = [Rule.parse(line) for line in lines if ",table=0," in line]
    places = {(rule.value("priority"), rule.fields["in_port"]) for rule in ours}
    for rule in present:
        place = rule.value("priority", 0x8000), rule.fields.get("in_port")
        if _is_ours(rule):
            continue
        if table <= (used := rule.value("table")) < table + TABLES:
            raise MiddleClickError(
                f"the switch has someone else's rules in table {used}, and these need the tables"
                f" {table} to {table + TABLES - 1}; name another first table"
            )
        if not used and place in places:
            raise MiddleClickError(
                f"the switch has someone else's rule for port {place[1]} with priority {place[0]},"
                " which these need; give the chain another first tag"
            )
