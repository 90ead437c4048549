"""What counts as a bare name, for the parser and for messages that suggest a formula."""


def quoted(name: str) -> str:
    """A column's name as a formula spells it."""
    return name if name and name_end(name, 0) == len(name) else f"`{name}`"


def name_end(text: str, at: int) -> int:
    """The end of the bare name that begins at this position, or the position if none does."""
    if not text[at].isidentifier():
        return at
    while at < len(text) and (text[at] == "." or f"a{text[at]}".isidentifier()):
        at += 1
    return at
