"""One VNF's session on one flow. native/python/session.c makes and ends it."""

from typing import Any

from middleclick import _glue
from middleclick._errors import AccessError, ExpiredError
from middleclick._flow import Flow, describe
from middleclick._vnf import Access


class Session(_glue.Session):
    __slots__ = ("_flow", "_notes")
    _flow: Flow
    _notes: dict[object, dict[str, Any]]

    def notes(self, layer: object) -> dict[str, Any]:
        """What a layer remembers about this session."""
        if not hasattr(self, "_notes"):
            self._notes = {}
        return self._notes.setdefault(layer, {})

    def flow(self) -> Flow:
        try:
            return self._flow
        except AttributeError:
            self.check_alive()
        self._flow = describe(self.address, self.binding.host.levels[self.binding], self.state)
        return self._flow

    def check_alive(self) -> None:
        if not self.address:
            raise ExpiredError("this session has ended; keep stream.flow rather than the stream")

    def require(self, level: int, action: str) -> None:
        """Checks against the access that the chain was compiled for."""
        if self.binding.access < level:
            needed, vnf = f"Access.{Access(level).name}", type(self.binding.vnf).__name__
            raise AccessError(
                f"this {action} needs {needed}, but {vnf} has"
                f" Access.{Access(self.binding.access).name}; set access = {needed}"
            )

    def fail(self, error: BaseException) -> None:
        """The VNF has raised. Ctrl-C and `sys.exit` arrive here too, and end the run."""
        if isinstance(error, Exception):
            self.binding.host.report(self, error, reset=self.binding.access > Access.READ)
        else:
            self.binding.host.abort(error)

    def notify_close(self) -> None:
        try:
            self.binding.vnf.on_close(self.flow())
        except Exception as error:
            self.binding.host.report(self, error, reset=False)
