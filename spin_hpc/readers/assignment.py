"""Which file or variable is which matrix. Whatever is in doubt is an error that a flag settles."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import scipy.sparse.linalg

from spin_hpc.errors import InputError
from spin_hpc.formats.paths import naming, split_source
from spin_hpc.readers.catalogue import Item, items_in, items_of_files, siblings
from spin_hpc.readers.matrix_files import contents
from spin_hpc.readers.roles import NAMES, is_other_data, role_of, without_suffixes, words_of

NOTHING = {"mass": "1", "initial": "0"}  # what a flag says for the default; else "none"
VIBRATION = {"mass": ("m", "mass", "ec"), "damping": ("c", "d", "dc", "damp", "damping", "dmpv")}
SOFTEST = 1e4  # of solids, in MPa or Pa
TITLES = {"linear": "matrix A", "initial": "initial state"}


@dataclass(frozen=True)
class Assignment:
    """`sources` has FILE or FILE:NAME by role; "stiffness" stands in for "linear".

    A vibration has a "damping", which may be empty.
    """

    sources: dict[str, str]
    unused: list[str]


def assign(source: str, chosen: Mapping[str, str], spoken_for: Collection[str] = ()) -> Assignment:
    """`chosen` is what the flags say of some roles. The files `spoken_for` have other uses."""
    with naming(source):
        items = _catalogue(source, {os.path.realpath(path) for path in spoken_for})
        return _Assigner(items, chosen).result()


def item_at(source: str, role: str, size: int, known: dict[str, list[Item]] | None = None) -> Item:
    """FILE:NAME; or in FILE the only matrix, or the only one with a name of this role.

    `known` keeps what the files hold, for later calls.
    """
    (path, part), known = split_source(source), {} if known is None else known
    items = known[path] = known.get(path) or items_in(path, contents(path))
    if part:
        if not (named := [item for item in items if item.source == source]):
            raise InputError(f"it holds {_listed(items) or 'no numbers'}, and no {part}")
        return named[0]
    named = [item for item in items if item.role == role != ""]
    nameless = [item for item in items if os.path.isfile(item.source)]
    found = items if len(items) == 1 else nameless or _rivals(named, role, size)
    if len(found) != 1:
        listed = _listed(found or items) or "no numbers"
        raise InputError(f"it holds {listed}, so name one, as in FILE:NAME")
    return found[0]


def _catalogue(source: str, spoken_for: set[str]) -> list[Item]:
    if os.path.isfile(source):
        items = items_in(source, contents(source))
        if items and items[0].source == source and items[0].role != "stiffness":
            items[0].words = ["A"]  # one matrix alone, whatever its name
        is_part = len(items) == 1 or any(map(role_of, _words(source)))
        return items + list(_kin(source, spoken_for) if is_part else ())
    if not (paths := siblings(source)) and not os.path.isdir(source):
        raise InputError("there is no such file, nor a folder or a stem of matrices")
    free = {name: path for name, path in paths.items() if os.path.realpath(path) not in spoken_for}
    return list(items_of_files(free))


def _words(path: str) -> list[str]:
    return words_of(without_suffixes(os.path.basename(path)))


def _kin(source: str, spoken_for: set[str]) -> Iterator[Item]:
    """As rail_E.mtx is of rail.mtx or rail_A.mtx. They fill no role, but are not passed over."""

    def family(path: str) -> list[str]:
        return [word for word in _words(path) if not role_of(word) or word.islower()]

    paths = {
        name: path
        for name, path in siblings(os.path.dirname(source) or ".").items()
        if family(name) == family(source) != _words(name)
        and not {"linear", "stiffness"} & set(map(role_of, _words(name)))
        and os.path.realpath(path) not in {*spoken_for, os.path.realpath(source)}
    }
    return (
        Item(one.name, one.source, [*one.words, ""], one.entry) for one in items_of_files(paths)
    )


class _Assigner:
    def __init__(self, items: list[Item], chosen: Mapping[str, str]) -> None:
        self._items, self._chosen = items, chosen
        self._filled = {role: item for role in chosen if (item := self._by_flag(role))}
        self._size = 0

    def result(self) -> Assignment:
        self._choose_state_matrix()
        vibrates = self._choose_damping()
        for role in ("mass", "loads", "outputs", "feedthrough", "initial"):
            if role not in self._chosen and role not in self._filled:
                self._choose(role)
        if "stiffness" in self._filled and not vibrates:
            self._check_stiffness()
        unused = self._unused()
        for role in ("mass", "loads", "outputs", "feedthrough", "initial"):
            if role not in self._chosen and unused:
                self._check_default(role, unused)
        sources = {"damping": ""} if vibrates else {}
        sources |= {role: item.source for role, item in self._filled.items()}
        return Assignment(sources, [item.name for item in unused if self._shape(item)])

    def _by_flag(self, role: str) -> Item | None:
        word = self._chosen[role]
        for item in self._items:
            names = (item.name, without_suffixes(item.name)) * (role != "initial")
            if word in (item.source, *names):
                return item
        if word == NOTHING.get(role) or word == "none" or role == "initial":
            return None  # a state may also be a number or a result, which the run reads
        if len(called := [item for item in self._items if item.words[-1] == word]) == 1:
            return called[0]
        if not os.path.isfile(split_source(word)[0]):
            raise InputError(f"--{role} {word} is no file, and none of {_listed(self._items)}")
        with naming(word):
            item = item_at(word, role, 0)
        same = [one for one in self._items if _place(one) == _place(item)]
        return same[0] if same else item

    def _free(self) -> list[Item]:
        return [item for item in self._items if item not in self._filled.values()]

    def _shape(self, item: Item) -> tuple[int, ...] | None:
        return item.shape(self._size)

    def _choose_state_matrix(self) -> None:
        if {"linear", "stiffness"} <= self._filled.keys():
            raise InputError("--linear and --stiffness both give A: leave one out")
        if not {"linear", "stiffness"} & self._filled.keys():
            named = [item for item in self._free() if item.role in ("linear", "stiffness")]
            if not (found := _rivals(self._without_comsols_twins(named), "linear", 0)):
                listed = _listed(self._items) or "nothing"
                raise InputError(
                    f"it has {listed}, but no matrix A: name one with --linear NAME, "
                    "or its negative with --stiffness NAME"
                )
            if len(found) > 1:
                raise _either(found, "linear", " or --stiffness NAME (for -A)")
            self._filled[found[0].role] = found[0]
            self._forget_copies(named, found[0], "linear")
        matrix = self._filled.get("linear") or self._filled["stiffness"]
        self._leave_other_models(matrix)
        if len(self._items) > len(self._filled):
            with naming(matrix.name):
                self._size = (self._shape(matrix) or matrix.read("linear", 0).shape or (1,))[0]

    def _choose_damping(self) -> bool:
        """Whether it vibrates: it has an inertia and a damping beside K, or a flag says so."""
        is_asked = "damping" in self._chosen
        if "stiffness" not in self._filled:
            if is_asked:
                raise InputError("--damping needs a stiffness K: name it with --stiffness NAME")
            return False
        if not is_asked and {"mass", "stiffness"} & self._chosen.keys():
            return False
        found = {}
        for role, words in VIBRATION.items():
            named = [
                one for one in self._free() if one.words[-1].lower().rstrip("0123456789") in words
            ]
            shapes = [(self._size,) * 2, *[(self._size, 1), (1, self._size)] * (role == "mass")]
            named = [one for one in named if self._shape(one) in shapes]
            if role == "mass":
                named = [one for one in named if not _is_zero(one, role, self._size)]
            found[role] = [] if role in self._chosen else _rivals(named, "mass", self._size)
        if is_asked or all(found.values()):
            for role, rivals in found.items():
                if len(rivals) > 1:
                    raise _either(rivals, role)
                if rivals:
                    self._filled[role] = rivals[0]
        return is_asked or all(found.values())

    def _without_comsols_twins(self, named: list[Item]) -> list[Item]:
        """Its export may have A = Mc⁻¹ MA and B = Mc⁻¹ MB too. The sparse form is then taken."""
        called = {item.words[-1]: item for item in self._items}
        if {"Mc", "MA", "A"} <= called.keys():
            mass, sparse, dense = (called[name].matrix("linear", 0) for name in ("Mc", "MA", "A"))
            if mass.shape == sparse.shape == dense.shape and _are_close(mass @ dense, sparse, 1e-6):
                is_dense = "B" in called and "MB" not in called
                twins = list(map(called.get, ("Mc", "MA") if is_dense else ("A", "B")))
                self._items = [item for item in self._items if item not in twins]
        return [item for item in named if item in self._items]

    def _leave_other_models(self, matrix: Item) -> None:
        """Of s1.A and s2.A only one is run, and s2.E is then none of its matrices."""
        own = matrix.words[:-1]
        others = [item.words[:-1] for item in self._items if item.role in ("linear", "stiffness")]
        foreign = [item for item in self._free() if own != item.words[:-1] in others]
        self._items = [item for item in self._items if item not in foreign]
        for item in self._items if own and "linear" not in self._chosen else ():
            if item.words == [*own, "Ts"] and item.is_number and not _is_zero(item, "", 0):
                raise InputError(
                    f"{item.name} is the sample time of a discrete model, which cannot be run: "
                    f"if it means something else, say --linear {matrix.name}"
                )

    def _choose(self, role: str) -> None:
        named = [item for item in self._free() if item.role == role]
        if role == "feedthrough":  # a D of another shape is a damping, or a diffusivity
            named = [item for item in named if self._may_be_feedthrough(item)]
        if len(found := _rivals(named, role, self._size)) > 1:
            raise _either(found, role, self._second_order() * (role == "mass"))
        if found and role == "mass" and self._is_doubtful_mass(found[0]):
            raise InputError(
                f"{found[0].name} may not be the mass that goes with its A: say "
                f"--mass {found[0].name} if it is, and else --mass 1"
            )
        if found:
            self._filled[role] = found[0]
            self._forget_copies(named, found[0], role)

    def _is_doubtful_mass(self, item: Item) -> bool:
        """COMSOL's A has its Mc in it already; and a large number E may be Young's modulus."""
        linear, word = self._filled.get("linear"), item.words[-1]
        if word == "E" and item.is_number:
            return bool(abs(item.matrix("mass", 1)[0, 0]) >= SOFTEST)
        return word == "Mc" and bool(linear and linear.words[-1] == "A")

    def _forget_copies(self, named: list[Item], kept: Item, role: str) -> None:
        """As of E.mtx.gz beside E.mtx."""
        copies = [
            one for one in named if one is not kept and _are_same(one, kept, role, self._size)
        ]
        self._items = [item for item in self._items if item not in copies]

    def _ports(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""

        def count(role: str) -> int:
            shape = self._shape(self._filled[role]) if role in self._filled else None
            return shape[0] * shape[1] // self._size if shape else 0

        return count("outputs"), count("loads")

    def _may_be_feedthrough(self, item: Item) -> bool:
        shape, ports = self._shape(item), self._ports()
        if not all(ports) or shape in (ports, ports[::-1]):
            return all(ports)
        return shape not in ((), (1, 1), (self._size,) * 2) and item.words[-1] != "d"

    def _second_order(self) -> str:
        words = " (for M u'' + D u' + K u = B w, say --damping NAME, or --damping none)"
        return words * ("stiffness" in self._filled)

    def _check_stiffness(self) -> None:
        """K is positive in M du/dt + K u = B w. But beside a mass it may also be a spring's."""
        stiffness, mass = self._filled["stiffness"], self._filled.get("mass")
        if "stiffness" not in self._chosen:
            with naming(stiffness.name):
                diagonal = stiffness.matrix("linear", 0).diagonal().real
            if (diagonal <= 0).all() and os.path.isfile(stiffness.source) and not mass:
                self._filled["linear"] = self._filled.pop("stiffness")  # it cannot be -A
                return
            if (diagonal < 0).sum() > (diagonal > 0).sum():
                raise InputError(
                    f"its {stiffness.name} is called a stiffness, but its diagonal is negative: "
                    f"say --linear {stiffness.name} if it is A, or --stiffness {stiffness.name}"
                )
        is_inertia = mass and mass.words[-1].lower().rstrip("0123456789") in ("m", "mass")
        for item in self._free():  # COMSOL's Ec and E are inertias, beside its Dc and D
            if item.words[-1] in ("Ec", "D") and self._shape(item) == (self._size,) * 2:
                is_inertia = is_inertia or item.words[-1] == "D" or not _is_zero(item, "mass", 0)
        if mass and is_inertia and not {"mass", "stiffness"} & self._chosen.keys():
            raise InputError(
                f"{mass.name} and {stiffness.name} may be a vibrating structure"
                f"{self._second_order()}: if they mean M du/dt + K u = B w, as for heat, "
                f"say --mass {mass.name}"
            )
        outputs = self._filled.get("outputs")
        is_free = outputs and not (mass or {"mass", "outputs"} & self._chosen.keys())
        if outputs and is_free and _fits(self._shape(outputs), "mass", self._size):
            raise _unclaimed([outputs], "mass")  # the C of C du/dt + K u = Q

    def _unused(self) -> list[Item]:
        names = {item.words[-1] for item in self._items}
        return [
            item
            for item in self._free()
            if ((shape := self._shape(item)) != (1, 1) or role_of(item.words[-1]) == "initial")
            and not is_other_data(item.words[-1], names, shape in (None, (self._size,) * 2))
        ]

    def _check_default(self, role: str, unused: list[Item]) -> None:
        """Refuse to leave a role at its default while something could fill it."""
        filled = self._filled.get(role)
        if filled and role != "mass":
            return
        rivals = [item for item in unused if self._could_fill(item, role)]
        if rivals and filled:  # a number or zeros, such as Young's modulus, may be no mass at all
            rivals = [one for one in rivals if self._shape(one) == (self._size,) * 2]
            if rivals and (filled.is_number or _is_zero(filled, role, self._size)):
                raise _either([filled, *rivals], role)
        elif rivals:
            raise _unclaimed(rivals, role)

    def _could_fill(self, item: Item, role: str) -> bool:
        shape, size = self._shape(item), self._size
        if shape is None:  # it cannot be read, so only its name can tell
            is_table = without_suffixes(item.name) != item.name or item.source.count(":")
            return role in map(role_of, item.words) or (role == "mass" and bool(is_table))
        if role == "mass" and {"E", "M", "mass"} & {*item.words[:-1]} and not item.role:
            return True  # parts of it, as E_row or E.nzval
        if shape == (1, 1):
            return role == "initial" and not _is_zero(item, role, 1)
        fits = shape == self._ports() if role == "feedthrough" else _fits(shape, role, size)
        if role in ("loads", "outputs") and shape == (size, size):
            return False
        return fits and not _is_zero(item, role, size)


def _fits(shape: tuple[int, ...] | None, role: str, size: int) -> bool:
    if not shape:
        return shape is None
    if role == "linear" or (role == "mass" and not size):
        return shape[0] == shape[1]
    if role in ("mass", "initial") and size:
        return shape in ((1, 1), (size, 1), (1, size), *[(size, size)] * (role == "mass"))
    return size in shape or role == "feedthrough" or not size


def _rivals(named: Sequence[Item], role: str, size: int) -> list[Item]:
    """Those that remain when each test is applied that some of them pass."""
    tests = (
        lambda item: _fits(item.shape(size), role, size),
        lambda item: item.shape(size) != (1, 1),
        lambda item: not _is_zero(item, role, size),
    )
    found = list(named)
    for test in tests:
        found = (len(found) > 1 and list(filter(test, found))) or found
    return found[:1] + [item for item in found[1:] if not _are_same(item, found[0], role, size)]


def _is_zero(item: Item, role: str, size: int) -> bool:
    try:
        return not item.matrix(role, size).count_nonzero()
    except (InputError, OSError, TypeError):
        return False


def _are_same(one: Item, other: Item, role: str, size: int) -> bool:
    """To the digits that text usually has. A stiffness is -A."""
    try:
        first, second = one.matrix(role, size), other.matrix(role, size)
    except (InputError, OSError, TypeError):
        return False
    sign = -1 if (one.role == "stiffness") != (other.role == "stiffness") else 1
    return first.shape == second.shape and _are_close(first, sign * second, 1e-12)


def _are_close(one: scipy.sparse.spmatrix, other: scipy.sparse.spmatrix, margin: float) -> bool:
    return bool(scipy.sparse.linalg.norm(one - other) <= margin * scipy.sparse.linalg.norm(other))


def _place(item: Item) -> tuple[str, str]:
    path, part = split_source(item.source)
    return os.path.realpath(path), part


def _listed(items: Sequence[Item]) -> str:
    return ", ".join(item.name for item in items[:12]) + ", …" * (len(items) > 12)


def _either(rivals: Sequence[Item], role: str, more: str = "") -> InputError:
    names = f"both {rivals[0].name} and {rivals[1].name}" if len(rivals) == 2 else _listed(rivals)
    title = TITLES.get(role, role)
    return InputError(f"{names} could be its {title}: choose with --{role} NAME{more}")


def _unclaimed(rivals: Sequence[Item], role: str) -> InputError:
    title, name = TITLES.get(role, role), rivals[0].source if role == "initial" else rivals[0].name
    name = name if len(rivals) == 1 else "FILE:" * (role == "initial") + "NAME"
    return InputError(
        f"nothing in it has a name of the {title} ({', '.join(NAMES[role].split()[:2])}, …), "
        f"but {_listed(rivals)} could be that: say --{role} {name} if so, "
        f"and else --{role} {NOTHING.get(role, 'none')}"
    )
