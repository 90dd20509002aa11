"""Text from other programs, made safe for a terminal."""


def printable(text: str) -> str:
    """One line, with each control character spelt out."""
    return text if text.isprintable() else "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
