"""A table of the report as LaTeX."""

from runner.report.page_tables import Table

_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: rf"\textsuperscript{{{n}}}" for n, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "[": "{[}",  # after a line break, LaTeX would read these two as its options
        "*": "{*}",
        "⁻": r"\textsuperscript{$-$}",
        "−": "$-$",
        "×": r"$\times$",
        "–": r"\textendash{}",
        "†": r"\dag{}",
    }
)


def as_latex(table: Table, notes: list[str]) -> str:
    """Give a `tabular` that needs the package booktabs, with `notes` as comments above it."""
    head, *rows = (" & ".join(map(_escape, row)) + r" \\" for row in (table.head, *table.rows))
    lines = [
        *(f"% {' '.join(note.split())}" for note in [r"Needs \usepackage{booktabs}.", *notes]),
        rf"\begin{{tabular}}{{l{'r' * (len(table.head) - 1)}}}",
        *(r"\toprule", head, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _escape(text: str) -> str:
    return " ".join(text.split()).translate(_ESCAPES).replace("--", "-{}-{}")
