"""A form as a loop over cells, in LLVM's intermediate representation.

The loop takes blocks of cells that follow one another in memory, one cell to each lane of a vector.
A block is the index of its first node, shifted up 16 bits, and a bit for each cell that is solid.
What a cell adds to its far corners is moved on by one lane, and the last lane's is added alone.
"""

import struct
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from dcrm._compiler import elementary
from dcrm._compiler.expressions import Expression, Term, ordered, substitute
from dcrm._compiler.forms import Corner, Form

_TYPES = {"float32": ("float", "i32", 23, 127), "float64": ("double", "i64", 52, 1023)}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
# A processor foresees only so many streams of reads. A state has more, which are asked for so many
# bytes ahead.
_STREAMS, _AHEAD = 4, 128
_LOOP = """{declarations}
declare double @llvm.vector.reduce.fadd.v{lanes}f64(double, <{lanes} x double>)
define double @loop(i64 %first, i64 %stop, ptr %blocks, ptr %arrays, ptr %values) #0 {{
entry:
{before}
  br label %body
body:
  %index = phi i64 [%first, %entry], [%next, %body]
  %sum = phi <{lanes} x double> [zeroinitializer, %entry], [%more, %body]
  %place = getelementptr i64, ptr %blocks, i64 %index
  %block = load i64, ptr %place
  %node = lshr i64 %block, 16
  %bits = trunc i64 %block to i{lanes}
  %solid = bitcast i{lanes} %bits to <{lanes} x i1>
{body}
  %more = fadd <{lanes} x double> %sum, {share}
  %next = add i64 %index, 1
  %again = icmp slt i64 %next, %stop
  br i1 %again, label %body, label %end
end:
  %total = call reassoc double @llvm.vector.reduce.fadd.v{lanes}f64(
    double 0.0, <{lanes} x double> %more)
  ret double %total
}}
attributes #0 = {{ nounwind alignstack=64
  "prefer-vector-width"="512" "min-legal-vector-width"="512" }}
"""


class Emitter:
    """Arithmetic is done in `dtype`, and `stored` has the type of each array.

    At run time, `%arrays` holds the number of nodes in all and in a step along x and along y, and
    then the address of each of `arrays`. `%values` holds each of `values` in float64.
    """

    def __init__(self, dtype: str, lanes: int, stored: Mapping[Hashable, str]) -> None:
        self._dtype, self._lanes, self._stored = dtype, lanes, stored
        self._vector = self._of(_TYPES[dtype][0])
        self._before: list[str] = []
        self._body: list[str] = []
        self._lines, self._declarations = self._before, set[str]()
        self._known: dict[Any, str] = {}
        self.arrays: list[Hashable] = []
        self.values: list[Hashable] = []

    def __call__(self, form: Form) -> str:
        sums, rules = form[0], elementary.rules(single=self._dtype == "float32")
        share, *terms = substitute([form[1], *sums.values()], {}, rules)
        for term in ordered([share, *terms]):
            self._lines = self._before if term.uniform else self._body
            self._known[term] = self._operation(term)
        self._lines, kind, lanes = self._body, self._kind("out"), self._lanes
        added = {key: self._solid(term) for key, term in zip(sums, terms, strict=True)}
        for c in (c for c, corner in sums if not corner):
            self._replace(c, self._cast(added[c, ()], self._dtype, self._stored["out"]))
        for c, row in dict.fromkeys((c, corner[:-1]) for c, corner in sums if corner):
            near, far = (added.get((c, (*row, end)), "zeroinitializer") for end in (0, 1))
            order = ", ".join(f"i32 {k}" for k in (lanes, *range(lanes - 1)))
            vectors = f"{self._vector} {far}, {self._vector} zeroinitializer"
            both = self._let(f"shufflevector {vectors}, {self._of('i32')} <{order}>")
            both = self._cast(
                self._arithmetic("fadd", near, both), self._dtype, self._stored["out"]
            )
            self._add(self._of(kind), self._at("out", c, (*row, 0)), both)
            far = self._cast(far, self._dtype, self._stored["out"])
            last = self._let(f"extractelement {self._of(kind)} {far}, i32 {lanes - 1}")
            self._add(kind, self._at("out", c, (*row, lanes)), last)
        return _LOOP.format(
            share=self._cast(self._solid(share), self._dtype, "float64"),
            declarations="\n".join(sorted(self._declarations)),
            before="\n".join(self._before),
            body="\n".join(self._body),
            lanes=self._lanes,
        )

    def _of(self, kind: str) -> str:
        return f"<{self._lanes} x {kind}>"

    def _kind(self, array: Hashable) -> str:
        return _TYPES[self._stored[array]][0]

    def _let(self, text: str, *, early: bool = False) -> str:
        """Each distinct line is emitted once."""
        lines = self._before if early else self._lines
        if (key := (text, lines is self._body)) not in self._known:
            self._known[key] = name = f"%t{len(self._known)}"
            lines.append(f"{name} = {text}")
        return self._known[key]

    def _name(self, term: Term) -> str:
        if isinstance(term, Expression):
            return self._known[term]
        with np.errstate(over="ignore"):
            bits = struct.pack(">d", np.dtype(self._dtype).type(term)).hex()
        return f"splat ({_TYPES[self._dtype][0]} 0x{bits})"

    def _arithmetic(self, op: str, a: str, b: str) -> str:
        return self._let(f"{op} contract nsz {self._vector} {a}, {b}")

    def _cast(self, name: str, old: str, new: str) -> str:
        how, a, b = "fpext" if old < new else "fptrunc", _TYPES[old][0], _TYPES[new][0]
        return name if old == new else self._let(f"{how} {self._of(a)} {name} to {self._of(b)}")

    def _select(self, flags: str, yes: str, no: str) -> str:
        return self._let(
            f"select {self._of('i1')} {flags}, {self._vector} {yes}, {self._vector} {no}"
        )

    def _solid(self, term: Term) -> str:
        return self._select("%solid", self._name(term), "zeroinitializer")

    def _add(self, kind: str, place: str, name: str) -> None:
        """Its lines are not shared, as an earlier store may overlap this one."""
        old = f"%old{len(self._body)}"
        self._body.append(f"{old} = load {kind}, ptr {place}, align 1")
        new = self._let(f"fadd {kind} {old}, {name}")
        self._body.append(f"store {kind} {new}, ptr {place}, align 1")

    def _replace(self, c: int, name: str) -> None:
        """In the solid cells. All that the block reads has been loaded by now."""
        kind, place = self._of(self._kind("out")), self._at("out", c, (0,))
        old = self._let(f"load {kind}, ptr {place}, align 1")
        new = self._let(f"select {self._of('i1')} %solid, {kind} {name}, {kind} {old}")
        self._body.append(f"store {kind} {new}, ptr {place}, align 1")

    def _entry(self, table: str, kind: str, index: int) -> str:
        place = self._let(f"getelementptr i64, ptr {table}, i64 {index}", early=True)
        return self._let(f"load {kind}, ptr {place}", early=True)

    def _at(self, array: Hashable, c: int, corner: Corner) -> str:
        self.arrays += [] if array in self.arrays else [array]
        place, kind = self._entry("%arrays", "ptr", 3 + self.arrays.index(array)), self._kind(array)
        for index, count in enumerate((c, *corner[:-1])):
            stride = self._entry("%arrays", "i64", index)
            steps = self._let(f"mul i64 {stride}, {count}", early=True)
            place = self._let(f"getelementptr {kind}, ptr {place}, i64 {steps}", early=True)
        place = self._let(f"getelementptr {kind}, ptr {place}, i64 %node")
        return self._let(f"getelementptr {kind}, ptr {place}, i64 {corner[-1]}")

    def _load(self, array: Hashable, c: int, corner: Corner) -> str:
        place = self._at(array, c, corner)
        if c >= _STREAMS:
            ahead = self._let(f"getelementptr i8, ptr {place}, i64 {_AHEAD}")
            self._declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
            self._body.append(f"call void @llvm.prefetch.p0(ptr {ahead}, i32 0, i32 3, i32 1)")
        loaded = self._let(f"load {self._of(self._kind(array))}, ptr {place}, align 1")
        return self._cast(loaded, self._stored[array], self._dtype)

    def _operation(self, term: Expression) -> str:
        op, vector, (_, whole, mantissa, bias) = term.op, self._vector, _TYPES[self._dtype]
        if op == "read":
            return self._load(*term.args)
        if op == "value":
            self.values.append(term.args)
            number = self._entry("%values", "double", len(self.values) - 1)
            doubles = self._of("double")
            one = self._let(f"insertelement {doubles} poison, double {number}, i32 0")
            order = f"{self._of('i32')} zeroinitializer"
            each = self._let(f"shufflevector {doubles} {one}, {doubles} poison, {order}")
            return self._cast(each, "float64", self._dtype)
        (a, *others), integers = map(self._name, term.args), self._of(whole)
        if op == "mul" and term.args[0] == -1:
            return self._let(f"fneg {vector} {others[0]}")
        if op in ("add", "mul"):
            return self._arithmetic(f"f{op}", a, *others)
        if op == "reciprocal":
            return self._arithmetic("fdiv", self._name(1.0), a)
        if op in _COMPARISONS:
            flags = self._let(f"fcmp {_COMPARISONS[op]} {vector} {a}, {others[0]}")
            self._known["flags", term] = flags
            return self._select(flags, self._name(1.0), "zeroinitializer")
        if op == "where":
            known = self._known.get(("flags", term.args[0]))
            return self._select(
                known or self._let(f"fcmp une {vector} {a}, zeroinitializer"), *others
            )
        shift, offset = f"splat ({whole} {mantissa})", self._name(2.0**mantissa + bias)
        if op == "two_to":  # adding the offset leaves the biased exponent in the lowest bits
            bits = self._let(
                f"bitcast {vector} {self._arithmetic('fadd', a, offset)} to {integers}"
            )
            return self._let(
                f"bitcast {integers} {self._let(f'shl {integers} {bits}, {shift}')} to {vector}"
            )
        if op == "exponent":
            bits = self._let(
                f"lshr {integers} {self._let(f'bitcast {vector} {a} to {integers}')}, {shift}"
            )
            return self._arithmetic(
                "fsub", self._let(f"sitofp {integers} {bits} to {vector}"), self._name(bias)
            )
        function = f"@llvm.{op}.v{self._lanes}f{self._dtype[-2:]}"
        self._declarations.add(f"declare {vector} {function}({vector})")
        return self._let(f"call {vector} {function}({vector} {a})")
