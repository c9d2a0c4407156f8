"""A hook of MkDocs that turns LaTeX into MathML, which browsers render without a script."""

import html
import re

from latex2mathml.converter import convert

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html: str, **_: object) -> str:
    def rendered(match: re.Match[str]) -> str:
        tag, latex = match.groups()
        math = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{math}</{tag}>'

    return EQUATION.sub(rendered, page_html)
