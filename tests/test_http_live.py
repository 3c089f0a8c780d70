"""Real web clients and servers, with the box between them."""

import itertools
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

from middleclick._bench.boxes import NGINX
from support import live, origin, web
from support.tools import ROOT, need

TIGERS = 'chain = Chain(Replace(b"cat", b"tiger").on(HTTP()))'
SIZES = 0, 5, 20_000, 3_000_000
CURL = "curl", "-sS", "--fail-with-body", "--noproxy", "*", "--max-time", "200"
ORIGIN = "env", f"PYTHONPATH={ROOT}/tests", sys.executable, "-m", "support.origin"
SITE = """
    types { text/html html; } client_max_body_size 0;
    server { listen 80; root .; dav_methods PUT; default_type text/plain; }
    server {
        listen 81; root .; default_type text/plain;
        gzip on; gzip_types *; gzip_min_length 0; gzip_http_version 1.0;
    }
"""


def tigers(size):
    return origin.digest([origin.text(size).replace(b"cat", b"tiger")])


@pytest.fixture
def site(lab):
    """nginx on port 80, and with gzip on 81, serves the folder. The Python server is on 82."""
    need("nginx", "curl")
    folder = Path(lab.folder)
    (folder / "nginx.conf").write_text(NGINX.format(name="nginx", site=SITE))
    for size in SIZES:
        (folder / str(size)).write_bytes(origin.text(size))
    lab.server.start("nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf")
    lab.server.start(*ORIGIN, "serve", "82")
    for port in 80, 81, 82:
        lab.server.wait_for_port(port)
    return folder


def curl(lab, *arguments):
    return lab.client.run(*CURL, *arguments).stdout


def test_every_framing_and_coding(lab, site, chain_file, io):
    cases = [
        (82, f"/{framing}/{coding}/{size}", coding, size)
        for framing in ("length", "chunks", "close")
        for coding, size in itertools.product(web.ENCODE, SIZES)
    ]
    cases += [(82, f"/slow/{coding}/5", coding, 5) for coding in web.ENCODE]
    cases += [(80, f"/{size}", "identity", size) for size in SIZES]
    cases += [(81, f"/{size}", "gzip", size) for size in SIZES]
    with lab.wire(chain_file(TIGERS)) as box:
        for port, group in itertools.groupby(cases, lambda case: case[0]):
            _, paths, codings, sizes = zip(*group, strict=True)
            fetch = *ORIGIN, "fetch", lab.server.ipv4, str(port), *paths
            assert lab.client.run(*fetch, text=True).stdout.splitlines() == [
                f"{coding} {tigers(size)}" for coding, size in zip(codings, sizes, strict=True)
            ]
        for (port, path, _, size), version in itertools.product(cases, ("1.1", "1.0")):
            if version == "1.1" or "chunks" not in path:
                url = f"{lab.server.ipv4}:{port}{path}"
                body = curl(lab, "--compressed", f"--http{version}", url)
                assert origin.digest([body]) == tigers(size), (url, version)
    assert "http_error" not in box.log


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("field", ["Expect:", "Expect: 100-continue"])
def test_uploads(field, chunked, lab, site, chain_file, io):
    def put(size, url):
        upload = (
            "-H",
            field,
            "--expect100-timeout",
            "100",
            "-T",
            "-" if chunked else site / str(size),
        )
        return lab.client.run(*CURL, *upload, url, input=origin.text(size)).stdout.decode()

    with lab.wire(chain_file(TIGERS)):
        for size in SIZES:
            assert put(size, f"{lab.server.ipv4}:82/copy") == tigers(size)
            put(size, f"{lab.server.ipv4}/copy")
            assert origin.digest([(site / "copy").read_bytes()]) == tigers(size)


@pytest.mark.parametrize("lab", [0.03], indirect=True)
def test_on_a_lossy_path(lab, site, chain_file, io):
    with lab.wire(chain_file(TIGERS)):
        for path in "length/identity", "chunks/br", "close/gzip":
            urls = [f"{lab.server.ipv4}:82/{path}/{size}" for size in (20_000, 500_000)]
            expected = (origin.text(20_000) + origin.text(500_000)).replace(b"cat", b"tiger")
            assert curl(lab, "--compressed", *urls) == expected


@pytest.mark.parametrize("coding", ["identity", "zstd"])
def test_a_client_that_does_not_read_stops_a_swelling_body(coding, lab, site, chain_file, io):
    with lab.wire(chain_file('chain = Chain(Replace(b"cat", b"x" * 10**6).on(HTTP()))')) as box:
        before, url = peak_memory(box), f"{lab.server.ipv4}:82/length/{coding}/3000000"
        body = lab.client.start(*CURL, "--compressed", url, stdout=subprocess.PIPE).stdout
        assert body.read(3) == b"a x"
        time.sleep(1)
        assert body.read(20_000_000).count(b"-\na x") == 19
        assert peak_memory(box) - before < 40 << 20


def peak_memory(box):
    status = Path(f"/proc/{live.children(box.process.pid)[0]}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) << 10


def test_a_gigabyte_down_coded_and_up_with_flat_memory(lab, site, chain_file):
    block = origin.text(10_000).ljust(1_000_000, b".")
    with (site / "big").open("wb") as file:
        file.writelines([block] * 1000)
    expected = origin.digest([block.replace(b"cat", b"tiger")] * 1000)
    with lab.wire(chain_file(TIGERS)) as box:
        curl(lab, "--compressed", f"{lab.server.ipv4}:81/{SIZES[-1]}")
        before = peak_memory(box)
        for port in 80, 81:
            url = f"{lab.server.ipv4}:{port}/big"
            body = lab.client.start(*CURL, "--compressed", url, stdout=subprocess.PIPE).stdout
            assert origin.digest(iter(lambda body=body: body.read(1 << 20), b"")) == expected
        upload = lab.client.run(*CURL, "-T", site / "big", f"{lab.server.ipv4}:82/", timeout=200)
        assert upload.stdout.decode() == expected
        assert peak_memory(box) - before < 32 << 20


def test_a_range_is_no_way_round_an_edit(lab, site, chain_file, io):
    with lab.wire(chain_file(TIGERS)):
        answer = curl(lab, "-i", "-r", "0-3", f"{lab.server.ipv4}/5")
    head, body = answer.lower().split(b"\r\n\r\n")
    assert (head.split()[1], body) == (b"200", b"a tiger")
    assert b"content-length: 7" in head
    assert not re.search(b"etag|last-modified|accept-ranges", head)


def test_a_block_page_leaves_the_connection_usable(lab, site, chain_file, io):
    urls = [f"{lab.server.ipv4}/{path}" for path in ("5", "20000", "5")]
    with lab.wire(chain_file(f'chain = Chain(URLFilter(["{urls[1]}"], page="no"))')):
        answer = lab.client.run(*CURL, "-w", " %{http_code} %{num_connects},", *urls, check=False)
    assert answer.stdout == b"a cat 200 1,no 403 0,a cat 200 0,"


def test_chromium_shows_an_edited_page(lab, site, chain_file, io):
    need("chromium")
    script = "<script>document.title = 'it ran'</script>"
    (site / "page.html").write_text(f"<title>cat</title><body>{script}{'<p>a cat' * 20000}<hr>")
    chain = """chain = Chain(
        Replace(b"cat", b"tiger").on(HTTP()), InjectHTML("<h1>Hello</h1>"), RemoveScripts())"""
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server"),
        *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
        f"--user-data-dir={site}/profile",
        "--no-sandbox",  # it is root in the lab's namespace, and loads only this page
    ]
    with lab.wire(chain_file(chain)):
        url = f"http://{lab.server.ipv4}:81/page.html"
        home = {**os.environ, "HOME": str(site)}
        page = lab.client.run("chromium", *flags, "--dump-dom", url, env=home, timeout=120).stdout
    assert b"<title>tiger</title></head><body><h1>Hello</h1>" in page
    assert (page.count(b"<p>a tiger</p>"), b"<hr>" in page, b"script" in page) == (
        20000,
        True,
        False,
    )
