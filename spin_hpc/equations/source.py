"""The C of a graph. It has the graph's shape alone: no name, and no number of the user's.

Each node is computed as seldom as it can be. NumPy computes what depends on numbers and parameters
(`constants`) or on the place too (`hoisted`), once. `uniforms` in C computes what depends on the
time, once a call. The rest is one loop over the points, which the C compiler vectorises.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from spin_hpc.equations.graph import PLACE, STATE, TIME, Graph, Table
from spin_hpc.equations.operations import BINARY, HELPERS, IN_C, LIBRARY

MOST_FACTORS = 16  # of a whole power that is multiplied out


@dataclass(frozen=True)
class Source:
    """`in` has the `variables` with these indices, and then the `hoisted` nodes.

    `c` has the `constants`, then the guards' values, then the place of each of the `tables` in `c`.
    """

    text: str
    variables: list[int]
    hoisted: list[int]
    constants: list[int]
    tables: list[Table]


def source(
    graph: Graph,
    outputs: Sequence[int],
    slopes: Sequence[int],
    guards: Sequence[int],
    vectorised: Collection[str] = (),
    has_grid: bool = False,
) -> Source:
    """`vectorised` are the functions of math.h that have versions for vector registers."""
    nodes, own = graph.nodes, set(graph.reached(outputs))

    def is_given(at: int) -> bool:
        """A slope's simple arithmetic on hoisted arrays is cheaper than further arrays."""
        depends = nodes[at].depends
        is_fixed = not depends & (STATE | TIME) and (at in own or not depends & PLACE)
        return is_fixed or nodes[at].name == "variable"

    def needs(roots: Sequence[int]) -> list[int]:
        return graph.reached(roots, is_given)

    used = needs([*outputs, *slopes, *guards])
    given, computed = filter(is_given, used), [at for at in used if not is_given(at)]
    variables, hoisted, constants = list[int](), list[int](), list[int]()
    for at in given:
        depends = nodes[at].depends
        (variables if depends & STATE else hoisted if depends & PLACE else constants).append(at)
    timed = [at for at in computed if not nodes[at].depends & (STATE | PLACE)]
    tabled = [at for at in computed if isinstance(nodes[at].detail, Table)]
    names = {at: f"v{number}" for number, at in enumerate(used)}
    inputs = {at: number for number, at in enumerate(variables + hoisted)}
    held = {at: f"c[{number}]" for number, at in enumerate(constants)}
    first_table = len(constants) + len(guards)

    def line(at: int, value: str = "") -> str:
        return f"const double {names[at]} = {value or formula(at)};"

    def formula(at: int) -> str:
        name, arguments, *_ = nodes[at]
        words = [names[argument] for argument in arguments]
        words += [f"c + (long)c[{first_table + tabled.index(at)}]"] if at in tabled else []
        is_fixed_power = "power" in name and nodes[arguments[1]].name == "number"
        product = _power(words[0], nodes[arguments[1]].detail) if is_fixed_power else ""
        return product or ("t" if name == "time" else IN_C[name].format(*words))

    uniforms = [line(at, held.get(at, "")) for at in needs([*timed, *guards])]
    for number, at in enumerate(guards):
        uniforms.append(f"if ({names[at]} != c[{len(constants) + number}]) return 0;")
    uniforms += [f"u[{number}] = {names[at]};" for number, at in enumerate(timed)]
    held |= {at: f"u[{number}]" for number, at in enumerate(timed)}

    def loop(slopes: Sequence[int]) -> str:
        order = graph.reached([*outputs, *slopes], lambda at: at in held or at in inputs)
        before = [line(at, held[at]) for at in order if at in held]
        before += [
            f"const double *in{inputs[at]} = in[{inputs[at]}];" for at in order if at in inputs
        ]
        before += [f"double *out{k} = out[{k}];" for k in range(len(outputs) + len(slopes))]
        before += [
            f"const double a{k} = scale[{k}], b{k} = shift[{k}];" for k in range(len(slopes))
        ]
        inner = [
            line(at, f"in{inputs[at]}[i]" if at in inputs else "") for at in order if at not in held
        ]
        inner += [f"out{k}[i] = {names[at]};" for k, at in enumerate(outputs)]
        inner += [
            f"out{len(outputs) + k}[i] = {names[at]} * a{k} + b{k};" for k, at in enumerate(slopes)
        ]
        head = ["#pragma omp simd", "for (long i = 0; i < n; i++) {"]
        return _indented([*before, *head, _indented(inner).replace("\n", "\n    "), "}"])

    functions = _FUNCTIONS.format(
        uniforms=_indented([*uniforms, "return 1;"]),
        rates=loop([]),
        slopes=loop(slopes) if slopes else "    rates(n, c, u, in, out);",
    )
    sizes = {
        "INPUTS": len(inputs),
        "OUTPUTS": len(outputs),
        "SLOPES": len(slopes),
        "UNIFORMS": len(timed),
    }
    helpers = [text for name, text in HELPERS.items() if f"{name}(" in functions]
    parts = [f"enum {{ {', '.join(f'{name} = {size}' for name, size in sizes.items())} }};"]
    parts += [*_declarations(functions + "".join(helpers), vectorised), *helpers, functions]
    parts += [Path(__file__).with_name("grid.c").read_text()] * has_grid
    indices, tables = [nodes[at].detail for at in variables], [nodes[at].detail for at in tabled]
    return Source("\n".join(parts), indices, hoisted, constants, tables)


def _indented(lines: Sequence[str]) -> str:
    return "\n".join(f"    {line}" for line in lines)


def _power(x: str, exponent: float) -> str:
    """NumPy too takes x**0.5 for a root. Nothing, if it needs pow."""
    if exponent == 0.5:
        return f"__builtin_sqrt({x})"
    if exponent not in range(-MOST_FACTORS, MOST_FACTORS + 1):
        return ""
    product = " * ".join([x if exponent > 0 else f"(1 / {x})"] * abs(int(exponent)))
    return product or "1"


def _declarations(text: str, vectorised: Collection[str]) -> list[str]:
    """math.h tells of its vector versions only under -ffast-math, which would break NaN."""
    lines = []
    for name in sorted({*LIBRARY.values()} & {*re.findall(r"\b(\w+)\(", text)}):
        lines += ["#pragma omp declare simd notinbranch"] * (name in vectorised)
        lines.append(
            f"__attribute__((const)) double {name}(double{', double' * (name in BINARY)});"
        )
    return lines


_FUNCTIONS = """
/* What depends on the time alone. It is false if the function takes another branch now. */
int uniforms(double t, const double *c, double *u) {{
{uniforms}
}}

#define ROW long n, const double *c, const double *u, const double *const *in, double *const *out

__attribute__((noinline)) static void rates(ROW) {{
{rates}
}}

/* The rates, and then each slope as scale * slope + shift. */
__attribute__((noinline)) static void slopes(ROW, const double *scale, const double *shift) {{
{slopes}
}}

/* A job is the number of points, and then the addresses of c, scale, shift, in and out. */
int at_points(double t, const long *job, int linearise) {{
    double u[UNIFORMS + 1], *const *at = (double *const *)(job + 1);
    const double *const *in = (const double *const *)(at + 3);
    if (!uniforms(t, at[0], u)) return 0;
    if (linearise) slopes(job[0], at[0], u, in, at + 3 + INPUTS, at[1], at[2]);
    else rates(job[0], at[0], u, in, at + 3 + INPUTS);
    return 1;
}}
"""
