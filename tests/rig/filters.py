"""Generated filters: every function of XPath 1.0 and YANG 1.1, with arguments that may not fit."""

from xml.sax.saxutils import quoteattr

from psid_agent.model import outline
from tests.rig.documents import document

FUNCTIONS = """
    last position count id local-name namespace-uri name string concat starts-with contains
    substring-before substring-after substring string-length normalize-space translate boolean not
    true false lang number sum floor ceiling round node text comment processing-instruction
    current re-match deref derived-from derived-from-or-self enum-value bit-is-set
""".split()  # noqa: SIM905
AXES = """
    ancestor ancestor-or-self attribute child descendant descendant-or-self following
    following-sibling namespace parent preceding preceding-sibling self
""".split()  # noqa: SIM905
OPERATORS = "or", "and", "=", "!=", "<", "<=", ">", ">=", "+", "-", "*", "div", "mod", "|"
NUMBERS = "0", "1", "2", "-1", "0.5", "1 div 0", "0 div 0", "4294967296", "1" + "0" * 400
TEXTS = "", "(", "[a-z]*", "end", "path-segment:end", "x:y", "%s%n", "é", "::"
TOP = "/path-segment:path-segment"


class Filters:
    """`favoured` are the paths, below the top container, and `guesses` the texts to try most."""

    def __init__(self, random, favoured=(), guesses=()):
        self.random, self.favoured, self.texts = random, favoured, (*TEXTS, *guesses * 3)

    def element(self):
        """The `filter` parameter of an RPC."""
        if self.random.random() < 0.2:
            return f"<filter>{document(**self._subtree(self._names()))}</filter>"
        return f'<filter type="xpath" select={quoteattr(self.xpath())}/>'

    def xpath(self):
        choice, names = self.random.choice, self._names()
        at = self.random.randrange(len(names))
        above, below = "/".join([TOP, *names[:at]]), "/".join(names[at:])
        selecting = f"{above}[{self._expression(3, below)}]{choice(['', '/*', '/name', '/..'])}"
        others = (
            f"{TOP}/{'/'.join(names)}",
            self._expression(3, TOP),
            f"{selecting} | //{names[-1]}",
        )
        return choice([selecting] * 7 + [*others])

    def _names(self):
        if self.favoured and self.random.random() < 0.8:
            return self.random.choice(self.favoured).split("/")
        node, names = outline.top(), []
        while node.children and (not names or self.random.random() < 0.8):
            node = self.random.choice(list(node.children.values()))
            names.append(node.name)
        return names

    def _subtree(self, names):
        inner = self._subtree(names[1:]) if names[1:] else self.random.choice(self.texts)
        return {names[0]: inner} | self.random.choice([{}, {"name": ""}])

    def _expression(self, depth, near):
        choice, roll = self.random.choice, self.random.random()
        if depth and roll < 0.5:
            count = choice([0, 1, 1, 1, 2, 2, 2, 3])
            arguments = (self._expression(depth - 1, near) for _ in range(count))
            return f"{choice(FUNCTIONS)}({', '.join(arguments)})"
        if depth and roll < 0.7:
            left, right = (self._expression(depth - 1, near) for _ in range(2))
            return f"({left} {choice(OPERATORS)} {right})"
        paths = ".", "..", "/", "*", "@*", "//*", f"{choice(AXES)}::{choice(['*', 'node()'])}"
        text = f"'{choice(self.texts)}'"
        return choice([near, near, near, text, text, choice(NUMBERS), choice(paths), choice(paths)])
