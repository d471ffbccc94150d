"""An MkDocs hook that turns LaTeX into MathML, which browsers draw without scripts or downloads.

It reads the syntax that GitHub and GitLab render: a `math` block, or $`...`$ within a line.
"""

import re

from latex2mathml.converter import convert

_BLOCK = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
_INLINE = re.compile(r"\$`([^`]+)`\$")


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = _BLOCK.sub(
        lambda found: f'<div class="equation">{convert(found[1], display="block")}</div>', markdown
    )
    # Markdown would end the paragraph at a line that begins with a bare <math>.
    return _INLINE.sub(lambda found: f"<span>{convert(found[1])}</span>", markdown)
