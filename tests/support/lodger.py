"""Puts every chain of a test inside a tenant, without a change to the test.

The master, the ring and the tenant's driver are the real ones. The tenant is a thread and not a
process, as the tests' VNFs are closures that report to the test. test_tenants.py has processes.
"""

import os
import threading

from middleclick import Chain, Tenant
from middleclick._engine import Engine, Share
from middleclick._native import lib
from middleclick._tenants import nursery, process
from middleclick._tenants.guest import Guest


class Lodger:
    """Stands in for the nursery."""

    def __init__(self, share):
        self.share = share

    def check(self, tenants):
        pass

    def start(self, memory, bell, cpu):
        self.guest = Guest(memory, rope := os.dup(bell))
        self.engine = self.guest.build(self.share)

        def live():
            try:
                self.guest.serve(self.engine)
            finally:
                lib.mc_guest_free(self.guest.native)
                self.engine.__exit__()
                os.close(rope)

        self.thread = threading.Thread(target=live, daemon=True)
        self.thread.start()
        return os.getpid()

    def end(self, pid, wait):
        self.thread.join(10)
        assert not self.thread.is_alive()


def unsigned(event):
    assert event.pop("tenant") == "lodger"
    return event


def take_over(monkeypatch):
    make, counters, first_fault = Engine.__init__, Engine.counters, Engine.first_fault.fget

    def wrapped(self, chain, *, live, place="alone", **options):
        if place != "alone":
            return make(self, chain, live=live, place=place, **options)
        share = chain if isinstance(chain, Share) else Share.plan_for(chain, 1, live=live)
        self.lodger = Lodger(share)
        if events := options.get("events"):
            options["events"] = lambda event: events(unsigned(event))
        for module in nursery, process:
            monkeypatch.setattr(module, "nursery", lambda: self.lodger)
        tenant = Tenant(
            "lodger", __file__, "", access=share.plan.access, memory=1 << 40, patience=100
        )
        make(self, Chain(tenant), live=live, **options)
        self.plan = share.plan

    def inner(engine):
        return engine.lodger.engine if hasattr(engine, "lodger") else engine

    monkeypatch.setattr(Engine, "__init__", wrapped)
    monkeypatch.setattr(Engine, "counters", lambda self: counters(inner(self)))
    monkeypatch.setattr(Engine, "first_fault", property(lambda self: first_fault(inner(self))))
