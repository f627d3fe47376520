"""An expression's text as sqlglot's tree. sqlglot accepts more than Spark does, so only known spellings get through."""

import logging
import re
from collections.abc import Collection
from itertools import pairwise

from sqlglot import exp
from sqlglot.dialects import Spark
from sqlglot.errors import SqlglotError
from sqlglot.tokens import Token, TokenType

from coda_spark.cells import NUMBER
from coda_spark.errors import NeedsSpark

_CALLED = re.compile(  # the words that may come before a bracket
    "abs|and|between|bigint|boolean|case|cast|ceil|ceiling|char_length|coalesce|concat|contains|date|day|dayofmonth|"
    "div|double|else|endswith|exp|floor|from|greatest|if|ifnull|ilike|in|int|isnan|isnotnull|isnull|lcase|least|left|"
    "length|like|ln|log|log10|lower|ltrim|mod|month|not|nullif|nvl|or|pmod|pow|power|right|rlike|round|rtrim|sqrt|"
    "startswith|string|substr|substring|then|timestamp|to_date|trim|try_cast|ucase|upper|when|year"
)
_TYPES = re.compile("bigint|boolean|date|double|int|integer|long|smallint|string|timestamp|tinyint")
_TESTS = ("EQ", "NEQ", "NULLSAFE_EQ", "LT", "LTE", "GT", "GTE", "IS", "IN", "BETWEEN", "LIKE", "ILIKE", "RLIKE")

logging.getLogger("sqlglot").addHandler(logging.NullHandler())


def parsed(expression: str) -> exp.Expr:
    """Returns the expression's tree, or raises NeedsSpark if Spark might read its text otherwise."""
    # Spark substitutes ${name} first, and has its own rules for most escapes.
    if "${" in expression or "\\" in re.sub(r"\\[\\']", "", expression):
        raise NeedsSpark("it holds ${ or a backslash")
    try:
        dialect = Spark()
        tokens = dialect.tokenize(expression)
        _refuse_unknown_spellings(tokens, expression)
        _refuse_chained_tests(tokens)
        tree, *others = dialect.parse(expression)
    except (SqlglotError, RecursionError, ValueError):
        raise NeedsSpark("it cannot be parsed without Spark (check its quotes and brackets)") from None
    if tree is None or others:
        raise NeedsSpark("it is not one expression")
    return tree


def _refuse_unknown_spellings(tokens: list[Token], expression: str) -> None:
    for token, following in pairwise(tokens):
        word = token.text.lower()
        if following.token_type == TokenType.L_PAREN and re.match(r"\w", word) and not _CALLED.fullmatch(word):
            raise NeedsSpark(f"it calls {token.text}")
        is_written = expression[token.start : token.end + 1].lower() == "as"  # sqlglot adds tokens of its own
        if is_written and not _TYPES.fullmatch(following.text.lower()):
            raise NeedsSpark(f"it casts to {following.text}")
        # 'it''s' is "its" in Spark 3.5, and "it's" in later ones.
        if token.token_type == following.token_type == TokenType.STRING:
            raise NeedsSpark("it has two quoted texts in a row (write a quote within text as \\')")
    if "::" in re.sub(r"'[^']*'|`[^`]*`", "", expression) or (tokens[-1:] and tokens[-1].text == ";"):
        raise NeedsSpark("it holds :: or ;")


def _refuse_chained_tests(tokens: list[Token]) -> None:
    """Spark's grammar takes few of the likes of a = b IS NULL, and sqlglot's takes all."""
    is_testing = [False]  # within each open bracket, since the last AND, OR, comma or word of a CASE
    for token in tokens:
        kind = token.token_type.name
        if kind == "L_PAREN":
            is_testing.append(False)
        elif kind == "R_PAREN" and len(is_testing) > 1:
            is_testing.pop()
        elif kind in ("AND", "OR", "COMMA", "CASE", "WHEN", "THEN", "ELSE", "END"):
            is_testing[-1] = False
        elif kind in _TESTS:
            if is_testing[-1]:
                raise NeedsSpark("it tests the result of a test, without brackets")
            is_testing[-1] = True


def _lenient_tree(expression: str) -> exp.Expr | None:
    try:
        return Spark().parse(expression)[0]
    except (SqlglotError, RecursionError, ValueError):
        return None


def columns_named(expression: str) -> Collection[str]:
    """Returns the expression's columns in lower case, or none if it cannot be parsed."""
    tree = _lenient_tree(expression)
    return {column.name.lower() for column in tree.find_all(exp.Column)} if tree else ()


def constants_looked_for(expression: str, column: str) -> Collection[str]:
    """Returns the numbers and the texts that the expression tests the column to be equal to, or unequal."""
    tree, constants = _lenient_tree(expression), set()
    for test in tree.find_all(exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.In, exp.Nullif, exp.Case) if tree else ():
        sides = [test.this, test.args.get("expression"), *test.expressions]
        sides += [branch.this for branch in test.args["ifs"]] if isinstance(test, exp.Case) else []
        if any(isinstance(side, exp.Column) and side.name.lower() == column.lower() for side in sides[:2]):
            constants |= {str(side.to_py()) for side in sides if side and (side.is_string or side.is_number)}
    return constants


def compared_with_words(expression: str) -> Collection[str]:
    """Returns the columns, in lower case, that stand in a comparison with text other than a number."""
    tree = _lenient_tree(expression)
    names: set[str] = set()
    for text in tree.find_all(exp.Literal) if tree else ():
        if text.is_string and not re.match(NUMBER, text.name) and (test := text.find_ancestor(exp.Predicate)):
            names.update(column.name.lower() for column in test.find_all(exp.Column))
    return names
