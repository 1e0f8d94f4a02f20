"""The docs' generated parts, from the committed results.

A part stands between `<!-- generated: NAME -->` and `<!-- end -->`. NAME is a function of
`measurements` or `study`.
"""

import re

from experiments.report import measurements, study

_PART = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def refreshed(page: str) -> str:
    def fill(part: re.Match) -> str:
        write = getattr(study, part[2], None) or getattr(measurements, part[2])
        return f"{part[1]}{write()}\n{part[3]}"

    return _PART.sub(fill, page)
