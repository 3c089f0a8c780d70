"""Finds the system's programs."""

import os
import shutil


def find_program(name: str) -> str | None:
    """Also among the administrator's, which an ordinary user's PATH leaves out."""
    folders = os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"
    return shutil.which(name, path=os.pathsep.join(folders))
