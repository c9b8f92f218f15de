"""Rewrite a function's source, so that its branches merge and its lists take traced indices.

Python tells a symbol nothing of where an `if` ends, and a list never asks what its index is. So
each such piece becomes a call of `regions.merged` or of `indexing.indexed`. This is a second
attempt, made only where the function does not trace as it is.
"""

from __future__ import annotations

import ast
import dis
import linecache
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, pairwise
from types import CodeType
from typing import Any

from greyfit._trace.reach import nested_codes
from greyfit._trace.regions import merged
from greyfit._trace.rules.indexing import indexed
from greyfit._trace.rules.native import decided, formatted, is_identical

# The name of each function that is added, and the argument of each such lambda.
_REGION = "_greyfit_region"
_HOOKS = {
    f"<greyfit {hook.__name__}>": hook
    for hook in (merged, indexed, is_identical, decided, formatted)
}
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_BRANCHES = (ast.If, ast.Try, ast.Match)
# With these, a function could tell which of its variables exist.
_INTROSPECTION = ("locals", "dir", "eval", "exec", "NameError", "UnboundLocalError")
_SUSPENSIONS = (ast.Yield, ast.YieldFrom, ast.Await)
# They depend on what else was compiled with the function, and not on what it means.
_INCIDENTAL = ("PUSH_NULL", "EXTENDED_ARG", "NOP")


def _in_scope(nodes: Iterable[ast.AST], stop: tuple[type, ...] = ()) -> Iterator[ast.AST]:
    """The nodes and all below them, but not within an inner scope or one of the kinds `stop`."""
    for node in nodes:
        yield node
        if not isinstance(node, _SCOPES + stop):
            yield from _in_scope(ast.iter_child_nodes(node), stop)


def _has(nodes: Iterable[ast.AST], *kinds: type) -> bool:
    return any(isinstance(node, kinds) for node in nodes)


def _bound(statements: Iterable[ast.AST]) -> set[str]:
    names: set[str | None] = set()
    for node in _in_scope(statements, _COMPREHENSIONS):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            names.add(node.id)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        else:
            names |= {getattr(node, "name", None), getattr(node, "rest", None)}
    names |= {n.target.id for n in _in_scope(statements) if isinstance(n, ast.NamedExpr)}
    return {name for name in names if isinstance(name, str)}


def _uses(name: str, nodes: Iterable[ast.AST]) -> int:
    return sum(isinstance(n, ast.Name) and n.id == name for top in nodes for n in ast.walk(top))


def _assigns_first(name: str, statements: list[ast.stmt]) -> bool:
    """Whether they are sure to assign to the variable before they read it."""
    first = next((statement for statement in statements if _uses(name, [statement])), None)
    if isinstance(first, ast.If) and not _uses(name, [first.test]):
        return _assigns_first(name, first.body) and _assigns_first(name, first.orelse)
    if not isinstance(first, ast.Assign):
        return False
    return _uses(name, [first]) == 1 and name in _bound([first]) and not _uses(name, [first.value])


def _is_own(name: str, loop: ast.For | ast.While, body: Sequence[ast.AST]) -> bool:
    """Whether nothing reads the variable once a turn of the loop is over."""
    later = [
        node for node in _in_scope(loop.body) if isinstance(node, (*_SCOPES, ast.GeneratorExp))
    ]
    is_confined = _uses(name, body) == _uses(name, loop.body) and not _uses(name, later)
    return is_confined and _assigns_first(name, loop.body)


def _owned(names: Iterable[str]) -> list[str]:
    """A variable that only inner regions assign to must still belong to its function."""
    return [f"if False: {name} = None" for name in sorted(names)]


def _names_sum(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return node.id == "sum" and not isinstance(node.ctx, ast.Load)
    return any(getattr(node, field, None) == "sum" for field in ("name", "asname", "arg"))


def _add_zeros(terms: ast.expr) -> None:
    """Of a sum. A zero for each term that is left out gives all paths as many terms."""
    if isinstance(terms, ast.GeneratorExp | ast.ListComp):
        for test in reversed(terms.generators[-1].ifs):
            terms.elt = ast.copy_location(ast.IfExp(test, terms.elt, ast.Constant(0)), test)
        terms.generators[-1].ifs = []


def _hook(name: str, *arguments: ast.expr) -> ast.expr:
    """The constant is replaced once the code is compiled."""
    hook = ast.Attribute(ast.Constant(f"<greyfit {name}>"), "__call__", ast.Load())
    return ast.Call(hook, list(arguments), [])


def _parsed(source: str, like: ast.AST) -> Any:
    statement = ast.parse(source).body[0]
    for node in ast.walk(statement):
        ast.copy_location(node, like)
    return statement


class _Function(ast.NodeTransformer):
    """Rewrites the body of one function. A region is an inner function with the same variables."""

    def __init__(self, function: ast.FunctionDef | ast.Lambda, has_own_sum: bool) -> None:
        self._has_own_sum = has_own_sum
        body = function.body if isinstance(function.body, list) else [function.body]
        nodes = list(_in_scope(body))
        self._first = [argument.arg for argument in function.args.posonlyargs + function.args.args]
        self._globals = {name for n in nodes if isinstance(n, ast.Global) for name in n.names}
        self._outer = {name for n in nodes if isinstance(n, ast.Nonlocal) for name in n.names}
        self._locals = _bound(body) - self._globals - self._outer
        self._own_to_turn = {
            loop: {name for name in _bound(loop.body) & self._locals if _is_own(name, loop, body)}
            for loop in nodes
            if isinstance(loop, ast.For | ast.While)
        }

    def rewrite(self, function: ast.FunctionDef | ast.Lambda) -> None:
        if isinstance(function, ast.Lambda):
            function.body = self.visit(function.body)
            return
        branches = [node for node in _in_scope(function.body) if isinstance(node, _BRANCHES)]
        returns_early = _has(_in_scope(branches), ast.Return)
        body = self._block(function.body)
        if returns_early:
            region, call = self._region(body)
            body = [region, ast.copy_location(ast.Return(call), function)]
        declared = self._declared(None) + _owned(self._locals)
        function.body = [_parsed(line, function) for line in declared] + body

    def _declared(self, bound: set[str] | None) -> list[str]:
        outer = self._outer if bound is None else bound - self._globals
        return [f"global {name}" for name in self._globals] + [f"nonlocal {name}" for name in outer]

    def _block(self, statements: list[ast.stmt]) -> list[ast.stmt]:
        visited = (self.visit(statement) for statement in statements)
        return [part for new in visited for part in (new if isinstance(new, list) else [new])]

    def _region(self, body: list[ast.stmt], own: Iterable[str] = ()) -> tuple[ast.stmt, ast.expr]:
        """The variables that are its `own` end with it, and so need not be merged."""
        region = _parsed(f"def {_REGION}(): pass", body[0])
        declared = self._declared(_bound(body) - {_REGION, *own}) + _owned(own)
        region.body = [_parsed(line, body[0]) for line in declared] + body
        return region, ast.copy_location(_hook("merged", ast.Name(_REGION, ast.Load())), body[0])

    def _as_region(self, body: list[ast.stmt], own: Iterable[str] = ()) -> list[ast.stmt]:
        region, call = self._region(body, own)
        return [region, ast.copy_location(ast.Expr(call), body[0])]

    def _branching(self, node: ast.stmt) -> Any:
        leaves = _has(_in_scope([node]), ast.Return, ast.Break, ast.Continue)
        self.generic_visit(node)
        return node if leaves else self._as_region([node])

    visit_If = visit_Try = _branching

    def visit_Match(self, node: ast.Match) -> Any:
        node.subject = ast.copy_location(_hook("decided", node.subject), node)
        return self._branching(node)

    def _loop(self, node: ast.For | ast.While) -> Any:
        """A turn is a region if it may `continue`, which then returns, or if its branches may set
        variables of its own to labels or None. A loop that may `break` is one as a whole."""
        nodes, own = list(_in_scope(node.body, (ast.For, ast.While))), self._own_to_turn[node]
        is_region = _has(nodes, ast.Continue) or (own and _has(nodes, ast.If, ast.IfExp))
        # These belong to this loop too, if they stand in the `else` of an inner one.
        inner = (each for each in nodes if isinstance(each, ast.For | ast.While))
        jumps = [part for each in inner for part in _in_scope(each.orelse)]
        stops = _has(nodes, ast.Break) or _has(jumps, ast.Break, ast.Continue)
        leaves = _has(_in_scope([node]), ast.Return)
        leaves = leaves or _has(_in_scope(node.orelse), ast.Break, ast.Continue)
        self.generic_visit(node)
        if stops and not leaves:
            return self._as_region([node])
        if is_region and not leaves:
            for jump in (each for each in nodes if isinstance(each, ast.Continue)):
                jump.__class__, jump.value = ast.Return, None  # type: ignore[assignment,attr-defined]
            node.body = self._as_region(node.body, own)
        return node

    visit_For = visit_While = _loop

    def _choice(self, node: ast.expr) -> Any:
        binds = _has(_in_scope([node]), ast.NamedExpr)
        self.generic_visit(node)
        if binds:
            return node
        thunk = _parsed(f"lambda *{_REGION}: 0", node).value
        thunk.body = node
        return ast.copy_location(_hook("merged", thunk), node)

    visit_IfExp = visit_BoolOp = _choice

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        return self._choice(node) if isinstance(node.op, ast.Not) else self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> Any:
        if len(node.ops) == 1 and _has(node.ops, ast.In, ast.NotIn):
            node.comparators = [ast.copy_location(_hook("indexed", *node.comparators), node)]
        if len(node.ops) > 1 or _has(node.ops, ast.In, ast.NotIn):
            return self._choice(node)
        self.generic_visit(node)
        if not _has(node.ops, ast.Is, ast.IsNot):
            return node
        same = _hook("is_identical", node.left, *node.comparators)
        wanted = ast.Constant(_has(node.ops, ast.Is))
        return ast.copy_location(ast.Compare(same, [ast.Eq()], [wanted]), node)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        is_text = isinstance(node.left, ast.Constant) and isinstance(node.left.value, str)
        if is_text and isinstance(node.op, ast.Mod):
            return ast.copy_location(_hook("formatted", node.left, node.right), node)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        self.generic_visit(node)
        if not isinstance(node.ctx, ast.Del) and not _has([node.slice], ast.Constant, ast.Slice):
            node.value = ast.copy_location(_hook("indexed", node.value), node)
        return node

    def visit_Call(self, node: ast.Call) -> Any:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        # Within a region, a bare `super()` would not find its object.
        if name == "super" and not node.args:
            node.args = [ast.Name(name, ast.Load()) for name in ["__class__", *self._first[:1]]]
        if name in ("bool", "any", "all"):
            return self._choice(node)
        if name == "sum" and not self._has_own_sum and len(node.args) == 1:
            _add_zeros(node.args[0])
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr == "get" and node.args:
            node.func.value = ast.copy_location(_hook("indexed", node.func.value), node)
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> Any:
        """A variable of an outer function takes no annotation."""
        plain = ast.Assign([node.target], self.visit(node.value)) if node.value else ast.Pass()
        return ast.copy_location(plain, node)

    def _dropped(self, node: ast.stmt) -> Any:
        return ast.copy_location(ast.Pass(), node)

    def _kept(self, node: ast.AST) -> Any:
        return node

    visit_Global = visit_Nonlocal = _dropped
    visit_FunctionDef = visit_AsyncFunctionDef = visit_Lambda = visit_ClassDef = _kept


def _meaning(code: CodeType) -> tuple[Any, ...]:
    def of(instruction: dis.Instruction) -> tuple[str, Any]:
        value = None if instruction.opcode in dis.hasjrel else instruction.argval
        name = instruction.opname.replace("LOAD_METHOD", "LOAD_ATTR")
        return name, _meaning(value) if isinstance(value, CodeType) else repr(value)

    instructions = (of(i) for i in dis.get_instructions(code) if i.opname not in _INCIDENTAL)
    return code.co_varnames, code.co_freevars, *instructions


def _with_hooks(code: CodeType) -> CodeType:
    def constant(value: Any) -> Any:
        if isinstance(value, CodeType):
            return _with_hooks(value)
        return _HOOKS.get(value, value) if isinstance(value, str) else value

    return code.replace(co_consts=tuple(map(constant, code.co_consts)))


def _by_place(tree: ast.Module, file: str) -> dict[tuple[int, str], list[CodeType]]:
    with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
        module = compile(ast.fix_missing_locations(tree), file, "exec", dont_inherit=True)
    codes: dict[tuple[int, str], list[CodeType]] = {}
    for code in nested_codes(module):
        if _REGION not in code.co_varnames[:1] or code.co_name != "<lambda>":
            codes.setdefault((code.co_firstlineno, code.co_name), []).append(code)
    return codes


@lru_cache(maxsize=8)
def _versions(file: str, source: str) -> tuple[dict[tuple[int, str], list[CodeType]], ...]:
    """The functions of a file as they are written, and as they are rewritten."""
    tree = ast.parse(source)
    plain = _by_place(tree, file)
    nodes = list(ast.walk(tree))
    has_own_sum = any(_names_sum(node) for node in nodes)
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            body = node.body if isinstance(node.body, list) else [node.body]
            names = {each.id for each in _in_scope(body) if isinstance(each, ast.Name)}
            if not _has(_in_scope(body), *_SUSPENSIONS) and names.isdisjoint(_INTROSPECTION):
                _Function(node, has_own_sum).rewrite(node)
    return plain, _by_place(tree, file)


@lru_cache(maxsize=1024)
def needs_rewriting(code: CodeType) -> bool:
    """`flag is True` never asks a symbol, and so would be false without any sign."""
    pairs = (pairwise(dis.get_instructions(nested)) for nested in nested_codes(code))
    # The name of the instruction that loads True changes between versions of Python.
    return any(
        type(first.argval) is bool and second.opname == "IS_OP"
        for first, second in chain.from_iterable(pairs)
    )


def rewritten(code: CodeType) -> CodeType:
    """The code stays as it is if its source is gone, or has been edited since it was compiled."""
    try:
        versions = _versions(code.co_filename, "".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError, RecursionError):
        return code
    plain, new = (codes.get((code.co_firstlineno, code.co_name), []) for codes in versions)
    for written, changed in zip(plain, new, strict=True) if len(plain) == len(new) else ():
        if _meaning(written) == _meaning(code) and changed.co_freevars == code.co_freevars:
            return _with_hooks(changed)
    return code
