"""What programs and people call the matrices of E du/dt = A u + B w, y = C u + D w."""

import re

# Letters count as they are written, and in lower case only for a matrix. Words count in any case.
# Mc, MA, MB, Dc, Kc and Lc are COMSOL's; DAMP, STIFF and RHS are ANSYS's; STIF and DMPV Abaqus's.
NAMES = {
    "mass": "E M mass Mc Dc damp damping dmpv cap capacity capacitance",
    "linear": "A linear MA",
    "stiffness": "K Kc stif stiff stiffness cond conductivity conductance",  # it is -A
    "loads": "B loads load MB F Fc Lc rhs",
    "outputs": "C outputs",
    "feedthrough": "D feedthrough",
    "initial": "x0 u0 initial init T0",
}
# Under other names a mere number, such as c or T0, is seldom one of them.
MAY_BE_NUMBERS = {*"EMABCD", "x0", "u0", *NAMES} - {"stiffness"}
_SUFFIXES = re.compile(
    r"(\.(mtx|mm|mmf|mat|npz|npy|petsc|bin|dat|txt|csv|tsv|asc|coo|h5|hdf5|hb|rb|[ric][suzrh]a"
    r"|gz|bz2|xz|zst|zip|tar|tgz))+$",
    re.IGNORECASE,
)
_OTHER_FILES = re.compile(
    r"(^|/)\.[^/]*$|\.(info|names|py|pyc|ipynb|md|rst|tex|pdf|png|jpe?g|gif|svg|html|json|toml|ya?ml"
    r"|log|sh|slurm|pbs|vt[kuip]|pvd|msh|geo|stl|xdmf|inp|cdb|mph|journal|partial)$",
    re.IGNORECASE,
)
# Coordinates and meshes, times and frequencies, and results of reductions.
_OTHER_DATA = re.compile(
    r"x|y|z|xyz|p|pts|points|nodes?|coords?|coordinates|vertices|grid|mesh|cells|elements|triangles"
    r"|ids?|dofs?|index|mapping|perm|t|times?|w|freq|omega|mag|hsv|eigs?|eigenvalues|uscale"
    r"|band|lift|error|version",
    re.IGNORECASE,
)


def without_suffixes(name: str) -> str:
    return _SUFFIXES.sub("", name)


def is_no_matrix(path: str) -> bool:
    """Whether the file's name shows it to be a script, a text, a figure or a mesh."""
    return bool(_OTHER_FILES.search(path))


def words_of(name: str) -> list[str]:
    """Of A, sys.A, eqn.A_, rail_A, Amat or A_matrix, the last is A."""
    words = [word for word in re.split(r"[._/:\s-]", name) if word.lower() not in ("", "matrix")]
    return [re.sub(r"(?<=.)(_?[Mm]at|Matrix)$|^[Mm]at(?=[A-Z]$)", "", word) for word in words] or [
        ""
    ]


def role_of(word: str) -> str:
    """Empty if the name means none."""
    word = re.sub(r"(?<=[A-Z]{4})\d+$", "", word).lower()  # Abaqus adds the step's number
    return next((role for role, names in NAMES.items() if word in names.lower().split()), "")


def is_other_data(word: str, beside: set[str], is_square: bool) -> bool:
    """`beside` are the other names. SLICOT's benchmarks have the factors S and R of Gramians."""
    if word in ("Null", "Nullf", "names") or ("hsv" in beside and re.fullmatch(r"[SR]\d*", word)):
        return True
    return bool(_OTHER_DATA.fullmatch(word)) and word != "T" and not is_square
