"""Click's notation, as a second front end to the compiler.

`syntax` reads the text into a graph of elements, `elements` says what each class stands for, and
`graph` follows the links from the input to make a `Chain`.
"""

from middleclick._chain import Chain
from middleclick._click.graph import to_chain
from middleclick._click.syntax import ClickError, parse
from middleclick._errors import ChainError
from middleclick._text import read_text


def load_click(path: str) -> Chain:
    try:
        return to_chain(parse(read_text(path)))
    except ClickError as error:
        raise ChainError(f"{path}:{error.line}: {error}") from None
