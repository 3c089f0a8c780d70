"""What the parsers of all subcommands share."""

import argparse
import os

WHICH_BOX = "the box's state folder (default: that of the only one running)"


class Help(argparse.HelpFormatter):
    """Given no width, argparse imports shutil, and with it three compression libraries."""

    def __init__(self, prog: str) -> None:
        super().__init__(
            prog, width=(os.get_terminal_size().columns or 80) - 2 if os.isatty(1) else 78
        )
