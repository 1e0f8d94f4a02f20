"""The docs' generated parts, from the committed results.

A part stands between `<!-- generated: NAME -->` and `<!-- end -->`. NAME is a function of
`evidence`, `performance`, `study` or `validation`.
"""

import re

from experiments.report import evidence, performance, study, validation

_PART = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def refreshed(page: str) -> str:
    def fill(part: re.Match) -> str:
        write = (vars(evidence) | vars(performance) | vars(study) | vars(validation))[part[2]]
        return f"{part[1]}{write()}\n{part[3]}"

    return _PART.sub(fill, page)
