"""Numbers as people read them."""


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    for unit, size in (("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= size * (2 if size > 1 else 0.9995):
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us"


def scaled(value: float, unit: str) -> str:
    for prefix, size in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if abs(value) >= size:
            return f"{value / size:.6g} {prefix}{unit}"
    return f"{value:.6g} {unit}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.3g} %"


def first_clause(text: str) -> str:
    """Return the start of an explanation. A comma inside a list does not end it."""
    clause = text.split(";")[0].split(" (")[0]
    start = clause.split(",")[0]
    return start if " " in start else clause


def in_sentence(text: str) -> str:
    """Drop the capital that starts a sentence, but not that of a name such as NaN or DC."""
    return text if any(map(str.isupper, text.split(" ")[0][1:])) else text[:1].lower() + text[1:]


def printable(text: str) -> str:
    """Escape control characters, so that a name from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
