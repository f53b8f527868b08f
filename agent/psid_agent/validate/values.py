"""A leaf's text against its YANG type."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

from lxml import etree

from psid_agent.model import outline
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.outline import SchemaNode
from psid_agent.validate.problems import did_you_mean

_INTEGER = re.compile(r"([+-]?)0*([0-9]{1,20})")
_MEANINGS = {
    "path-segment-id": "an IPv6 address or a label from 16 to 1048575",
    "segment-id": "an IPv6 address or a label from 16 to 1048575",
    "ip-prefix": "an IPv4 or IPv6 prefix",
    "ipv6-prefix": "an IPv6 prefix",
    "ip-address-no-zone": "an IPv4 or IPv6 address",
    "ipv6-address-no-zone": "an IPv6 address",
}


class Value(NamedTuple):
    order: Any  # sorts the entries of a list as libyang does
    json: Any  # canonical, as in RFC 7951


_Parser = Callable[[str], Value]  # raises ValueError


@cache
def parser(node: SchemaNode) -> _Parser:
    if node.values and "identityref" in node.types:
        return partial(_word, node.values)
    return lru_cache(1024)(_of_type(outline.statements()[node].search_one("type")))


def objection(node: SchemaNode, text: str, error: ValueError) -> tuple[str, str | None]:
    """Why `text` does not fit, and a hint."""
    shown = repr(text[:80]) if text else "an empty value"
    if node.values:
        return f"{shown} is not one of {', '.join(node.values)}", did_you_mean(text, node.values)
    if meaning := next((_MEANINGS[kind] for kind in node.types if kind in _MEANINGS), None):
        hint = "leave out the length" if "/" in text else "add its length, such as /48"
        return f"{shown} is not {meaning}", hint if ("/" in text) != ("prefix" in meaning) else None
    reason = str(error).removesuffix(".")
    return reason if node.is_secret else f"{shown} is not allowed. {reason}", None


def _of_type(statement: Any) -> _Parser:
    chain = [statement]
    while chain[-1].i_typedef:
        chain.append(chain[-1].i_typedef.search_one("type"))
    names, base = [each.arg.rpartition(":")[2] for each in chain], chain[-1]
    for family, bits in (("ipv4", 32), ("ipv6", 128)):
        if f"{family}-address-no-zone" in names:
            return partial(_address, bits)
        if f"{family}-prefix" in names:
            return partial(_prefix, bits)
    if base.arg == "union":
        return partial(_any_of, [_of_type(member) for member in base.search("type")])
    if base.arg == "boolean":
        return partial(_word, ("false", "true"), meanings=(False, True))
    if base.arg == "enumeration":
        return partial(_word, tuple(each.arg for each in base.search("enum")))
    if base.arg == "leafref":
        return partial(_string, [], [])  # every one refers to a name, which has been checked
    if base.arg == "string":
        patterns = [
            (kind.i_type_spec.res[index], _message(each))
            for kind in chain
            for index, each in enumerate(kind.search("pattern"))
        ]
        return partial(_string, list(_limits(chain, "length", 0, 2**64)), patterns)
    least, most = base.i_type_spec.min, base.i_type_spec.max
    limits = [*_limits(chain, "range", least, most)]
    limits.append(_Limit([(least, most)], f"It is a whole number from {least} to {most}"))
    return partial(_integer, limits, str if base.arg.endswith("64") else int)


class _Limit(NamedTuple):
    spans: list[tuple[int, int]]
    message: str

    def require(self, number: int) -> None:
        for least, most in self.spans:
            if least <= number <= most:
                return
        raise ValueError(self.message)


def _limits(chain: list[Any], keyword: str, least: int, most: int) -> Iterator[_Limit]:
    for statement in filter(None, (each.search_one(keyword) for each in chain)):
        text = statement.arg.replace("min", str(least)).replace("max", str(most))
        parts = [part.split("..") for part in text.split("|")]
        yield _Limit([(int(part[0]), int(part[-1])) for part in parts], _message(statement))


def _message(restriction: Any) -> str:
    own = restriction.search_one("error-message")
    return str(own.arg) if own else f"Its {restriction.keyword} is {restriction.arg}"


def _integer(limits: list[_Limit], encode: Callable[[int], object], text: str) -> Value:
    if not (found := _INTEGER.fullmatch(text)):
        raise ValueError(limits[-1].message)
    number = int(found[1] + found[2])
    for limit in limits:
        limit.require(number)
    return Value(number, encode(number))


def _string(limits: list[_Limit], patterns: list[tuple[Any, str]], text: str) -> Value:
    for limit in limits:
        limit.require(len(text))
    for pattern, message in patterns:
        # Calling pyang's pattern would put the text into an element that all threads share.
        element = etree.Element("a")
        element.text = text
        if pattern.schema.validate(element) == pattern.invert_match:
            raise ValueError(message)
    return Value(text, text)


def _word(words: tuple[str, ...], text: str, meanings: tuple[object, ...] = ()) -> Value:
    index = words.index(text)
    return Value(index, (meanings or words)[index])


def _address(bits: int, text: str) -> Value:
    with suppress(OSError):
        if (address := Address.parse(text)).bits == bits:
            return Value(address, str(address))
    raise ValueError


def _prefix(bits: int, text: str) -> Value:
    address, _, length = text.partition("/")
    written = "[0-9]{1,2}|1[0-9]{2}" if bits == 128 else "[1-3]?[0-9]"  # as in RFC 6991
    if not re.fullmatch(written, length) or int(length) > bits:
        raise ValueError
    prefix = Prefix.around(_address(bits, address).order, int(length))
    return Value(prefix, str(prefix))


def _any_of(members: list[_Parser], text: str) -> Value:
    for index, member in enumerate(members):
        with suppress(ValueError):
            order, json = member(text)
            return Value((-index, order), json)
    raise ValueError
