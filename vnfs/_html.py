import re

from middleclick import Access, ChainError, StreamVNF
from middleclick.contexts import HTTP, HTTPStream

_BODY = re.compile(rb"""<body(?:[\s/](?:"[^"]*"|'[^']*'|[^'">])*+)?>""", re.IGNORECASE)
_SCRIPT = re.compile(rb"<script[\s/>]", re.IGNORECASE)
_SCRIPT_END = re.compile(rb"</script(?:[\s/][^>]*+)?>", re.IGNORECASE)


class _OnPages(StreamVNF):
    context = HTTP(side="server")
    access = Access.RESIZE


def _is_page(stream: HTTPStream) -> bool:
    kind = stream.response.headers.get("Content-Type", "") if stream.response else ""
    return kind.partition(";")[0].strip().lower() in ("text/html", "application/xhtml+xml")


class InjectHTML(_OnPages):
    """Puts `html` right after the <body> tag of each page that has one."""

    def __init__(self, html: bytes | str) -> None:
        if not isinstance(html, bytes | str):
            raise ChainError('InjectHTML takes the text to put in: InjectHTML("<p>Hello</p>")')
        # As character references, it reads the same in any encoding that a page may have.
        self.html = html if isinstance(html, bytes) else html.encode("ascii", "xmlcharrefreplace")

    async def process(self, stream: HTTPStream) -> None:
        if _is_page(stream):
            async for tag in stream.find(_BODY):
                return tag.insert_after(self.html)


class RemoveScripts(_OnPages):
    """Takes the <script> elements out of pages. Handlers in attributes stay: no sanitiser."""

    # A script that went on in part, because the server paused, could no longer be taken out.
    hold_timeout = 300

    async def process(self, stream: HTTPStream) -> None:
        if not _is_page(stream):
            return
        async for start in stream.find(_SCRIPT):
            start.replace(b"<!---->")  # so that what was on either side cannot join into a tag
            while part := await stream.read_until(_SCRIPT_END):
                part.remove()
                if _SCRIPT_END.search(bytes(part)):
                    break
