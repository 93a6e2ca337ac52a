"""A scikit-fem basis as the gathers and scatters of a `Term`. It needs neither MPI nor PETSc."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.errors import InputError


@dataclass(frozen=True)
class Quadrature:
    """One field at the quadrature points. A vector has a tuple of matrices for each one here.

    Attributes:
        value: the gather from all unknowns to the field's values.
        grad: a tuple of gathers, to its derivative along each axis.
        test: the scatter that integrates values at the points against each test function.
        test_grad: a tuple of scatters, against each derivative of the test functions.
        x: the points, as [axis, point].
        unknowns: the field's numbers, for `fields`; of a vector, as [node, component].
    """

    value: Any
    grad: Any
    test: Any
    test_grad: Any
    x: np.ndarray
    unknowns: np.ndarray


def quadrature(basis: Any) -> Any:
    """The matrices between a basis's unknowns and its quadrature points.

    Args:
        basis: a `Basis` or `FacetBasis` of scikit-fem.

    Returns:
        A `Quadrature`; for a product of elements, such as Taylor and Hood's, a tuple of them.

    Examples:
        >>> u = quadrature(skfem.Basis(mesh, skfem.ElementTriP2()))
        >>> burgers = Term((u.value, u.grad[0]), lambda g, t: -g[0] * g[1], u.test)
    """
    import scipy.sparse  # which a program that only reads results need not have

    if not all(hasattr(basis, name) for name in ("basis", "dx", "element_dofs")):
        raise InputError(f"quadrature takes a basis of scikit-fem, not {type(basis).__name__}")
    points = np.arange(basis.dx.size).reshape(basis.dx.shape)
    rows, columns = map(np.ravel, np.broadcast_arrays(points, basis.element_dofs[..., None]))
    weights = scipy.sparse.diags(basis.dx.ravel())
    x = np.asarray(basis.global_coordinates()).reshape(-1, points.size)

    def matrices(shapes: list[Any], is_test: bool) -> Any:
        """From each shape function's [component, …, cell, point]."""
        if shapes[0] is None:  # as the gradient of an edge element
            return None
        if np.ndim(shapes[0]) > 2:
            return tuple(matrices(list(parts), is_test) for parts in zip(*shapes))
        values = np.ravel([np.broadcast_to(one, points.shape) for one in shapes])
        used = np.flatnonzero(values)
        entries = values[used], (rows[used], columns[used])
        gather = scipy.sparse.csr_matrix(entries, shape=(points.size, basis.N))
        return (gather.T @ weights).tocsr() if is_test else gather

    def field(element: Any, shapes: tuple[Any, ...], unknowns: np.ndarray) -> Quadrature:
        parts = [np.asarray(one) for one in shapes], [one.grad for one in shapes]
        value, grad = (matrices(one, is_test=False) for one in parts)
        test, test_grad = (matrices(one, is_test=True) for one in parts)
        if type(element).__name__ == "ElementVector":  # whose components alternate
            unknowns = unknowns.reshape(-1, element.dim)
        return Quadrature(value, grad, test, test_grad, x, unknowns)

    elements = getattr(basis.elem, "elems", [basis.elem])
    numbers = basis.split_indices() if len(elements) > 1 else [np.arange(basis.N)]
    found = list(map(field, elements, zip(*basis.basis), numbers))
    return tuple(found) if len(found) > 1 else found[0]
