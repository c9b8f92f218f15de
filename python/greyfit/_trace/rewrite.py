"""Rewrite a function's source, so that its branches merge and its lists take traced indices.

Python tells a symbol nothing of where an `if` ends, and a list never asks what its index is. So each
such piece becomes a call of `regions.merged` or of `indexing.item`. This is a second attempt, made
only where the function does not trace as it is.
"""

from __future__ import annotations

import ast
import dis
import linecache
import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache
from types import CodeType
from typing import Any

from greyfit._trace.reach import nested_codes
from greyfit._trace.regions import merged
from greyfit._trace.rules.indexing import item

# The name of each function that is added, and the argument of each such lambda.
_REGION = "_greyfit_region"
_HOOKS = {"<greyfit merged>": merged, "<greyfit item>": item}
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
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

    def __init__(self, function: ast.FunctionDef | ast.Lambda) -> None:
        body = function.body if isinstance(function.body, list) else [function.body]
        nodes = list(_in_scope(body))
        self._first = [argument.arg for argument in function.args.posonlyargs + function.args.args]
        self._globals = {name for n in nodes if isinstance(n, ast.Global) for name in n.names}
        self._outer = {name for n in nodes if isinstance(n, ast.Nonlocal) for name in n.names}
        self._locals = _bound(body) - self._globals - self._outer

    def rewrite(self, function: ast.FunctionDef | ast.Lambda) -> None:
        if isinstance(function, ast.Lambda):
            function.body = self.visit(function.body)
            return
        branches = [node for node in _in_scope(function.body) if isinstance(node, ast.If)]
        returns_early = _has(_in_scope(branches), ast.Return)
        body = self._block(function.body)
        if returns_early:
            region, call = self._region(body)
            body = [region, ast.copy_location(ast.Return(call), function)]
        # A variable that only regions assign to must still belong to this function.
        owned = [f"if False: {name} = None" for name in sorted(self._locals)]
        function.body = [_parsed(line, function) for line in self._declared(None) + owned] + body

    def _declared(self, bound: set[str] | None) -> list[str]:
        outer = self._outer if bound is None else bound - self._globals
        return [f"global {name}" for name in self._globals] + [f"nonlocal {name}" for name in outer]

    def _block(self, statements: list[ast.stmt]) -> list[ast.stmt]:
        visited = (self.visit(statement) for statement in statements)
        return [part for new in visited for part in (new if isinstance(new, list) else [new])]

    def _region(self, body: list[ast.stmt]) -> tuple[ast.stmt, ast.expr]:
        region = _parsed(f"def {_REGION}(): pass", body[0])
        declared = self._declared(_bound(body) - {_REGION})
        region.body = [_parsed(line, body[0]) for line in declared] + body
        return region, ast.copy_location(_hook("merged", ast.Name(_REGION, ast.Load())), body[0])

    def _as_region(self, body: list[ast.stmt]) -> list[ast.stmt]:
        region, call = self._region(body)
        return [region, ast.copy_location(ast.Expr(call), body[0])]

    def visit_If(self, node: ast.If) -> Any:
        leaves = _has(_in_scope([node]), ast.Return, ast.Break, ast.Continue)
        self.generic_visit(node)
        return node if leaves else self._as_region([node])

    def visit_For(self, node: ast.For) -> Any:
        """A turn that may `continue` is a region, from which that returns."""
        own = list(_in_scope(node.body, (ast.For, ast.While)))
        is_region = _has(own, ast.Continue) and not _has(own, ast.Break)
        is_region = is_region and not _has(_in_scope(node.body), ast.Return)
        self.generic_visit(node)
        if is_region:
            for jump in (each for each in own if isinstance(each, ast.Continue)):
                jump.__class__, jump.value = ast.Return, None  # type: ignore[assignment,attr-defined]
            node.body = self._as_region(node.body)
        return node

    def _choice(self, node: ast.expr) -> Any:
        binds = _has(_in_scope([node]), ast.NamedExpr)
        self.generic_visit(node)
        if binds or (isinstance(node, ast.Compare) and len(node.ops) == 1):
            return node
        thunk = _parsed(f"lambda *{_REGION}: 0", node).value
        thunk.body = node
        return ast.copy_location(_hook("merged", thunk), node)

    visit_IfExp = visit_BoolOp = visit_Compare = _choice

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        self.generic_visit(node)
        if not isinstance(node.ctx, ast.Load) or isinstance(node.slice, ast.Constant | ast.Slice):
            return node
        return ast.copy_location(_hook("item", node.value, node.slice), node)

    def visit_Call(self, node: ast.Call) -> Any:
        """Within a region, a bare `super()` would not find its object."""
        if isinstance(node.func, ast.Name) and node.func.id == "super" and not node.args:
            node.args = [ast.Name(name, ast.Load()) for name in ["__class__", *self._first[:1]]]
        return self.generic_visit(node)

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
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            body = node.body if isinstance(node.body, list) else [node.body]
            if not _has(_in_scope(body), *_SUSPENSIONS):
                _Function(node).rewrite(node)
    return plain, _by_place(tree, file)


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
