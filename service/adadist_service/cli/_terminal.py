"""Users' text, made safe for a terminal."""


def printable(text: str) -> str:
    """Spell out control characters and lone surrogates, so that text cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
