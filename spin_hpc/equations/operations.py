"""The operations that have a counterpart in C, with NumPy's meaning at NaN, infinity and ties."""

LIBRARY = {  # NumPy's and SciPy's names, and math.h's
    **{
        name: name
        for name in ["exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "cbrt", "erf", "erfc"]
    },
    **{name: name for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "hypot", "fmod"]},
    **{f"arc{name}": f"a{name}" for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2"]},
    "power": "pow",
    "float_power": "pow",
}
BINARY = ("hypot", "fmod", "atan2", "pow")
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_COMPARISONS |= {"equal": "==", "not_equal": "!="}

IN_C = {
    **{name: c + ("({0}, {1})" if c in BINARY else "({0})") for name, c in LIBRARY.items()},
    **{name: f"{{0}} {sign} {{1}} ? 1.0 : 0.0" for name, sign in _COMPARISONS.items()},
    **{
        name: f"__builtin_{name}({{0}})"
        for name in ["sqrt", "fabs", "floor", "ceil", "trunc", "rint"]
    },
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "true_divide": "{0} / {1}",
    "negative": "-{0}",
    "positive": "{0}",
    "conjugate": "{0}",
    "square": "{0} * {0}",
    "reciprocal": "1 / {0}",
    "absolute": "__builtin_fabs({0})",
    "copysign": "__builtin_copysign({0}, {1})",
    "sign": "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0} == 0 ? 0.0 : {0}",
    "heaviside": "{0} > 0 ? 1.0 : {0} < 0 ? 0.0 : {0} == 0 ? {1} : {0}",
    "maximum": "({0} >= {1}) | ({0} != {0}) ? {0} : {1}",
    "minimum": "({0} <= {1}) | ({0} != {0}) ? {0} : {1}",
    "fmax": "({0} >= {1}) | ({1} != {1}) ? {0} : {1}",
    "fmin": "({0} <= {1}) | ({1} != {1}) ? {0} : {1}",
    "where": "{0} != 0 ? {1} : {2}",
    "logical_and": "({0} != 0) & ({1} != 0) ? 1.0 : 0.0",
    "logical_or": "({0} != 0) | ({1} != 0) ? 1.0 : 0.0",
    "logical_xor": "({0} != 0) != ({1} != 0) ? 1.0 : 0.0",
    "logical_not": "{0} == 0 ? 1.0 : 0.0",
    "isnan": "{0} != {0} ? 1.0 : 0.0",
    "isinf": "__builtin_fabs({0}) == __builtin_inf() ? 1.0 : 0.0",
    "isfinite": "__builtin_fabs({0}) < __builtin_inf() ? 1.0 : 0.0",
    "deg2rad": "{0} * 0.017453292519943295",
    "radians": "{0} * 0.017453292519943295",
    "rad2deg": "{0} * 57.29577951308232",
    "degrees": "{0} * 57.29577951308232",
    "expit": "1 / (1 + exp(-{0}))",
    "logaddexp": "{0} == {1} ? {0} + 0.6931471805599453"
    " : ({0} > {1} ? {0} : {1}) + log1p(exp(-__builtin_fabs({0} - {1})))",
    "remainder": "modulo({0}, {1})",
    "floor_divide": "quotient({0}, {1})",
    "interp": "interpolate({0}, {1}, 0)",  # the second argument is the table
    "slope": "interpolate({0}, {1}, 1)",
    # These act on truth values only, and the tracer renames them.
    **dict.fromkeys(["invert", "bitwise_and", "bitwise_or", "bitwise_xor"], ""),
}

HELPERS = {
    "modulo": """
static double modulo(double a, double b) { /* with the sign of b */
    double rest = fmod(a, b);
    return rest == 0 ? __builtin_copysign(0, b) : (b < 0) != (rest < 0) ? rest + b : rest;
}""",
    "quotient": """
static double quotient(double a, double b) {
    if (b == 0) return a / b;
    double rest = fmod(a, b), whole = (a - rest) / b - (rest != 0 && (b < 0) != (rest < 0));
    return whole == 0 ? __builtin_copysign(0, a / b) : __builtin_rint(whole);
}""",
    "interpolate": """
/* A table is its length, the values beyond its ends, the knots, their values, and bends. */
static double interpolate(double x, const double *table, int slope) {
    long low = 0, last = table[0] - 1, high = last;
    const double *knots = table + 3, *values = knots + last + 1;
    if (x != x && last) return x;
    if (!(x >= knots[0] && x < knots[last]))
        return slope ? 0 : x < knots[0] ? table[1] : x > knots[last] ? table[2] : values[last];
    static long found; /* the last point's cell: the next one's is seldom far */
    long reach = 1;
    low = found < last ? found : 0, high = low + 1;
    for (; x < knots[low]; reach *= 4) high = low, low = low > reach ? low - reach : 0;
    for (; x >= knots[high]; reach *= 4)
        low = high, high = high + reach < last ? high + reach : last;
    while (high - low > 1) *(x < knots[(low + high) / 2] ? &high : &low) = (low + high) / 2;
    found = low;
    double rise = (values[high] - values[low]) / (knots[high] - knots[low]);
    double bend = values[last + 1 + low];
    double share = bend ? (x - knots[low]) / (knots[high] - knots[low]) : 0;
    if (slope) return rise * (1 + bend * (1 - 2 * share));
    rise *= 1 + bend * (1 - share);
    return x == knots[low] ? values[low] : rise * (x - knots[low]) + values[low];
}""",
}
