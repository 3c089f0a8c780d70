import os

import pytest

from middleclick.testing import Lab, LabError
from support import live, lodger, ovs, tenants, tools


@pytest.fixture
def lab(request):
    """Parametrised indirectly, it has that much loss."""
    try:
        lab = Lab(loss=getattr(request, "param", 0))
    except LabError as error:
        tools.missing(str(error))
    with lab:
        yield lab


@pytest.fixture
def switch(lab):
    return ovs.Switch(lab)


@pytest.fixture(params=["packet", "xdp"])
def io(request, lab, monkeypatch):
    """Has `lab.wire` use a back end. With "xdp 2" it has two workers as well."""
    name, _, workers = request.param.partition(" ")
    if name == "xdp":
        live.prepare_xdp(lab, int(workers or 1))
    wire = lab.wire
    options = f"--io={name}", f"--workers={workers or 1}"
    monkeypatch.setattr(lab, "wire", lambda chain, *more: wire(chain, *options, *more))
    return request.param


@pytest.fixture
def chain_file(tmp_path):
    """Writes a chain file whose body follows the usual imports, which take lines 1 to 3."""

    def write(body, name="chain.py"):
        path = tmp_path / name
        path.write_text(tools.IMPORTS + tools.dedent(body))
        return path

    return write


@pytest.fixture(autouse=True)
def _system_path(monkeypatch):
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin:/sbin")


@pytest.fixture(params=["alone", "tenant"])
def also_in_a_tenant(request, monkeypatch):
    """Runs the test a second time, with each chain that it makes inside a tenant."""
    if request.param == "tenant":
        lodger.take_over(monkeypatch)


@pytest.fixture
def tenant(chain_file):
    """Makes a `Tenant`, with RESIZE unless told otherwise, from its name and its chain's body."""
    return tenants.maker(chain_file)
