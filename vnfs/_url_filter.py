import html
import re

from middleclick import Access, StreamVNF
from middleclick.contexts import HTTP, HTTPStream
from middleclick.vnfs._block_list import Entries, Listing

_PAGE = "<!doctype html><title>Blocked</title><h1>Blocked</h1><p>{url} is blocked on this network."
_ABSOLUTE = re.compile(r"[a-zA-Z]+://(?:[^/?]*@)?([^/?]*)(.*)")


class URLFilter(Listing, StreamVNF):
    """Answers requests for listed hosts and URLs with a block page, in which {url} is filled in."""

    context = HTTP(side="client", body=False)
    access = Access.FILTER

    def __init__(self, entries: Entries, *, page: str = _PAGE) -> None:
        super().__init__(entries)
        self.page = page

    async def process(self, stream: HTTPStream) -> None:
        assert stream.request
        # A server may go by any of the names that a request gives.
        hosts, target = stream.request.headers.get_all("Host"), stream.request.target
        if stream.request.method == "CONNECT":
            hosts, target = [target, *hosts], "/"
        elif absolute := _ABSOLUTE.fullmatch(target):
            hosts, target = [absolute[1], *hosts], absolute[2] or "/"
        for host in hosts or [stream.flow.server_ip]:
            if self.listed.blocks(re.sub(r":[0-9]*$", "", host), target):
                self.emit("blocked", host=host, target=target)
                page = self.page.replace("{url}", html.escape(host + target)).encode()
                kept_out = {"Content-Type": "text/html; charset=utf-8", "Cache-Control": "no-store"}
                return stream.respond(403, page, kept_out)
